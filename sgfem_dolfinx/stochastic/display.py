"""How a quantity shows itself in a notebook. It is plain SVG, so that no figure is left open."""

import html
from collections.abc import Mapping

import numpy as np

from .probability import Samples

_WIDTH, _HEIGHT, _BINS = 320, 100, 60


def card(title: str, facts: Mapping[str, str], samples: Samples | None) -> str:
    """A table of facts, and beside it the density of the samples if there are any."""
    rows = "".join(
        f"<tr><td>{html.escape(label)}</td><td>{html.escape(text)}</td></tr>"
        for label, text in facts.items()
    )
    table = f'<table><tr><th colspan="2">{html.escape(title)}</th></tr>{rows}</table>'
    picture = "" if samples is None else _density(samples)
    return f'<div style="display: flex; gap: 2em; align-items: center">{table}{picture}</div>'


def _density(samples: Samples) -> str:
    edges, densities = samples.histogram(_BINS)
    x = np.repeat(np.linspace(0, _WIDTH, len(edges)), 2)
    y = _HEIGHT * (1 - np.pad(np.repeat(densities / densities.max(), 2), 1))
    outline = " ".join(f"{a:.0f},{b:.1f}" for a, b in zip(x, y, strict=True))
    labels = "".join(
        f'<text x="{share * _WIDTH:.0f}" y="{_HEIGHT + 16}" text-anchor="{anchor}" font-size="12" '
        f'fill="currentColor">{edges[0] + share * np.ptp(edges):.4g}</text>'
        for share, anchor in ((0, "start"), (0.5, "middle"), (1, "end"))
    )
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{_HEIGHT + 20}">'
        f'<polygon points="{outline}" fill="#1f77b4" opacity="0.7"/>{labels}</svg>'
    )
