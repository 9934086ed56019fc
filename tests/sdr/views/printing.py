"""A report on paper."""

import io
from collections import Counter

import pytest

LEAST_PT = 7


def printed(page):
    """As the print dialogue would by default: A4, and no backgrounds."""
    return pytest.importorskip("pdfplumber").open(io.BytesIO(page.pdf(format="A4")))


def check_print(page, pdf):
    """Every word of the tags' table and every axis is on a sheet, and no letter is too small. Returns the words."""
    letters = [(sheet, letter) for sheet in pdf.pages for letter in sheet.chars if letter["text"].strip()]
    # A turned letter's height lies along the page's width.
    assert min(letter["height" if letter["upright"] else "width"] for _, letter in letters) >= LEAST_PT
    assert all(letter["x0"] >= 0 and letter["x1"] <= sheet.width for sheet, letter in letters)
    words = [word["text"] for sheet in pdf.pages for word in sheet.extract_words(x_tolerance=1.5, use_text_flow=True)]
    assert not Counter(page.inner_text("#tags table").split()) - Counter(words)
    assert {"Time", "Frequency", "(kHz)"} <= set(words)
    return words
