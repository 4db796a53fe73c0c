"""How a notebook shows a result: its repr above its plot."""

import base64
import html
import io

import numpy as np

from tdsjax.numerics.errors import TdsError
from tdsjax.numerics.results import Plottable, as_html


@as_html.register
def _html(result: Plottable) -> str:
    import matplotlib.pyplot as plt

    text = f'<pre style="white-space: pre-wrap">{html.escape(repr(result))}</pre>'
    open_before = set(plt.get_fignums())
    picture = io.BytesIO()
    try:
        with plt.ioff():
            np.ravel(result.plot())[0].figure.savefig(picture, format="png", dpi=100)
    except (NotImplementedError, TdsError):
        return text
    finally:
        # A figure left open would be shown a second time at the end of the cell.
        for number in set(plt.get_fignums()) - open_before:
            plt.close(number)
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return f'{text}<img alt="Plot of the {type(result).__name__}" src="{source}">'
