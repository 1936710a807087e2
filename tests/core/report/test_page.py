import subprocess
import sys

import numpy as np
import pytest

from p365_core.report import blocks, charts, plots
from p365_core.report.blocks import write_page
from p365_core.report.plots import ErrorField, Panel, Series, Shading, field_chart, timeline
from support.report_pages import Page

NAME = '</script><img src="picture.png"><!-- & é'


def written(tmp_path, *content, title="Title"):
    write_page(tmp_path / "page.html", title, title, content)
    return Page(tmp_path / "page.html")


def test_names_stay_text_in_every_block_and_chart(tmp_path):
    times = np.arange(3.0)
    panel = Panel(NAME, NAME, [Series(times, times, NAME)])
    page = written(
        tmp_path,
        blocks.warnings([NAME]),
        blocks.headlines([(NAME, NAME, NAME)]),
        blocks.section(NAME, blocks.note(NAME), blocks.table([NAME], [[NAME], [blocks.flagged(NAME)]])),
        blocks.figure(NAME, timeline(times, NAME, [panel], [Shading(NAME, times > 1, charts.RED)]), NAME),
        blocks.tag("p", title=NAME),
        plots.view_3d(plots.path(times, np.eye(3), NAME, charts.BLUE), [NAME] * 3),
        title=NAME,
    )
    assert page.text.count(NAME) == 14
    assert "img" not in page.tags
    assert page.addresses == ["data:,"]
    assert len(page.charts) == 2
    assert "<img" not in str(page.charts)
    assert page.charts[0]["data"][0]["name"] == '&lt;/script&gt;&lt;img src="picture.png"&gt;&lt;!-- &amp; é'


def test_a_file_name_that_is_not_unicode_is_still_written(tmp_path):
    assert "caf?.mp4" in written(tmp_path, title="caf\udce9.mp4").text


def test_writing_a_page_does_not_import_plotly(tmp_path):
    code = (
        "import sys, pathlib; from p365_core.report.blocks import write_page;"
        "write_page(pathlib.Path(sys.argv[1]), '', '', []); assert 'plotly' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "page.html"], check=True)
    assert "plotly.js v" in (tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("value", "text"),
    [(0.009246, "0.00925"), (20.0, "20.0"), (12345.6, "12,346"), (0, "0"), (-1.5, "-1.50")],
)
def test_numbers_keep_three_digits_without_an_exponent(value, text):
    assert blocks.number(value) == text


def test_thinning_keeps_peaks_ends_and_gaps():
    times, values = np.arange(200_000) / 60, np.random.default_rng(0).uniform(1, 2, 200_000)
    values[[777, 123_456, 50_001]] = 9.0, 0.1, np.nan
    kept_times, kept = charts.thin(times, values)
    assert len(kept) < 2100
    assert (kept_times[np.nanargmax(kept)], kept_times[np.nanargmin(kept)]) == (times[777], times[123_456])
    assert kept_times[[0, -1]].tolist() == times[[0, -1]].tolist()
    (gap,) = np.flatnonzero(np.isnan(kept))
    assert kept_times[gap - 1] < times[50_001] < kept_times[gap + 1]


def test_a_line_breaks_at_a_pause_and_a_lone_sample_gets_a_dot():
    times, _ = charts.thin(np.array([0.0, 1, 2, 3, 50, 100, 101]), np.ones(7))
    np.testing.assert_equal(times, [0, 1, 2, 3, np.nan, 50, np.nan, 100, 101])
    assert times[charts.isolated(times)].tolist() == [50]


def test_spans_are_exact_when_few_and_cover_everything_when_many():
    times = np.arange(100_000.0)
    few = charts.spans(times, np.isin(times, [0, 5, 6, 99_999]))
    assert few.tolist() == [[-0.5, 0.5], [4.5, 6.5], [99_998.5, 99_999.5]]
    many = charts.spans(times, (times % 2 == 0) & ((times < 30_000) | (times > 60_000)))
    assert many.tolist() == [[-0.5, 29_998.5], [60_001.5, 99_998.5]]


def test_a_timeline_is_bounded_even_if_every_other_frame_is_missing(tmp_path):
    times = np.arange(200_000) / 60
    missing = np.arange(len(times)) % 2 == 0
    values = np.where(missing, np.nan, np.random.default_rng(0).uniform(1, 2, len(times)))
    values[1001] = 500
    panels = [Panel("Error", "mm", [Series(times, values)])]
    chart = timeline(times, "Time (s)", panels, [Shading("lost", missing, charts.RED)])
    assert len(chart.markup) < 150_000
    (spec,) = written(tmp_path, chart).charts
    assert 500 in spec["data"][-1]["y"]
    assert spec["layout"]["yaxis2"]["type"] == "log"


def test_the_field_puts_size_and_direction_where_they_were_measured(tmp_path):
    pixels, offsets = np.tile([790.0, 10.0], (8, 1)), np.tile([0.0, 0.5], (8, 1))
    field = ErrorField.of_points((800, 400), pixels, offsets, np.full(8, 0.5))
    cells, arrows = written(tmp_path, field_chart(field, top=1.0)).charts[0]["data"]
    assert cells["z"] == [[None] * 7 + [0.5]] + [[None] * 8] * 3
    assert (arrows["x"][:2], arrows["y"][:2]) == ([750, 750], [25, 75])
