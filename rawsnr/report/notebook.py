"""A result as a notebook shows it: plain HTML without scripts, in the notebook's own style."""

import base64
from html import escape

from rawsnr.report.material import Material, Table
from rawsnr.report.overview import main_maps, overview
from rawsnr.report.tables import main_tables

_MOST_TABLES = 6


def notebook_html(material: Material) -> str:
    """The answer, the warnings, the main tables and a picture of the main maps."""
    summary, names = material.summary, main_maps(material)
    inputs = f" of {', '.join(summary['inputs'])}" * bool(summary["inputs"])
    parts = [f"<p><strong>rawsnr {escape(summary['command'])}</strong>{escape(inputs)}</p>"]
    parts += [f"<p>{escape(paragraph)}</p>" for paragraph in summary["answer"]["text"]]
    if summary["warnings"]:
        parts += ["<ul>", *(f"<li>{escape(text)}</li>" for text in summary["warnings"]), "</ul>"]
    tables = main_tables(summary)
    parts += map(_table_html, tables[:_MOST_TABLES])
    if len(tables) > _MOST_TABLES:
        parts.append(f"<p>The report has {len(tables) - _MOST_TABLES} more tables.</p>")
    if figure := overview(material, names, None):
        png = base64.b64encode(figure._repr_png_()).decode()
        text = escape(", ".join(names) or "The result's plots")
        parts.append(f'<img src="data:image/png;base64,{png}" alt="{text}" style="max-width:100%">')
    if others := [name for name in material.grids if name not in names]:
        listed = escape(", ".join(others))
        parts.append(f"<details><summary>{len(others)} more maps</summary>{listed}</details>")
    # The classes keep MathJax away from dollar signs in file names.
    return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def _table_html(table: Table) -> str:
    def row(cells: list[str], tag: str) -> str:
        start = f'<{tag} style="padding:0.2em 0.7em">'
        return "<tr>" + "".join(f"{start}{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return (
        f"<p><strong>{escape(table.title)}</strong></p>"
        f"<table><thead>{row(table.columns, 'th')}</thead>"
        f"<tbody>{''.join(row(cells, 'td') for cells in table.rows)}</tbody></table>"
        + "".join(f"<p><small>{escape(note)}</small></p>" for note in table.notes)
    )
