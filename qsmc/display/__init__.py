"""Results and comparisons as text, HTML and JSON.

`Result` prints itself through this package, so it imports result types for annotations only.
"""

from qsmc.display.comparisons import comparison_text
from qsmc.display.records import comparison_rows, json_rows
from qsmc.display.reports import html, text, warning_lines

__all__ = ["comparison_rows", "comparison_text", "html", "json_rows", "text", "warning_lines"]
