"""How results show themselves at a prompt and in a notebook."""

from html import escape


class Displayed:
    """Gives a class a repr of one line and an HTML table, both of its `_facts`.

    A dataclass must be declared with `repr=False`.
    """

    def _facts(self) -> dict[str, object]:
        """The few things worth showing, by name. None is left out."""
        raise NotImplementedError

    def __repr__(self) -> str:
        facts = (f"{name} {value}" for name, value in self._facts().items() if value is not None)
        return f"<{type(self).__name__}: {', '.join(facts)}>"

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th style="text-align: left">{escape(name)}</th><td>{escape(str(value))}</td></tr>'
            for name, value in self._facts().items()
            if value is not None
        )
        return f"<table><caption>{type(self).__name__}</caption>{rows}</table>"
