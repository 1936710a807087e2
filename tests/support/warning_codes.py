"""The codes of the warnings that a test has logged."""


def logged_codes(caplog):
    return {record.code for record in caplog.records}
