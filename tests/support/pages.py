"""Reading a written page back."""

import base64
import io
from html.parser import HTMLParser

import pandas as pd


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.text, self.tags, self.files, self.figures = "", set(), [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        values = dict(attributes)
        if "download" in values:
            self.files.append((values["download"], _decoded(values["href"])))
        if tag == "img":
            self.figures.append(_decoded(values["src"]))

    def handle_data(self, data):
        self.text += data

    def table(self, stem):
        """The first table whose file name starts so."""
        return pd.read_csv(io.StringIO(next(t for name, t in self.files if name.startswith(stem))))


def _decoded(url):
    return base64.b64decode(url.partition(";base64,")[2]).decode()
