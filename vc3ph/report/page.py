"""A run's report."""

from pathlib import Path

from vc3ph.simulation.results import Results


def draw_report(results: Results, folder: Path) -> None:
    """Write report.html into a folder."""
    page = f'<!doctype html><meta charset="utf-8">{results.summary.T.to_html()}'
    (folder / "report.html").write_text(page, encoding="utf-8")
