"""Results as text, HTML and JSON."""

from qsmc.display.records import json_rows
from qsmc.display.tables import html, text, warning_lines

__all__ = ["html", "json_rows", "text", "warning_lines"]
