"""Has the API reference show each docstring's examples as code. Markdown would take `>>>` for a quotation."""

import re
from typing import Any

import griffe


class Fences(griffe.Extension):
    def on_instance(self, *, obj: Any, **_: Any) -> None:
        if obj.docstring is not None:
            obj.docstring.value = re.sub(r"(?m)^>>> .*(?:\n.+)*", r"```pycon\n\g<0>\n```", obj.docstring.value)
