"""matplotlib's SVG with text as text, images inline, and the same bytes every time.

matplotlib takes those three choices from `rcParams`, which all threads share, so here they are a renderer's own.
"""

import base64
import hashlib
import io
from typing import Any

from matplotlib.backends.backend_mixed import MixedModeRenderer
from matplotlib.backends.backend_svg import FigureCanvasSVG, RendererSVG
from matplotlib.image import imsave

from errorstrata.report.pictures.fonts import in_font

_POINTS_AN_INCH = 72
# A browser finds a font for any script. Until then, a character that ours lacks is given the room of a wide letter.
_WIDE_LETTER = "W"


class _Renderer(RendererSVG):
    def _make_id(self, type: str, content: object) -> str:
        return type + hashlib.sha256(f"errorstrata{content}".encode()).hexdigest()[:10]

    def _draw_text_as_path(self, *arguments: Any) -> None:
        self._draw_text_as_text(*arguments)

    def get_text_width_height_descent(self, s: str, prop: Any, ismath: Any) -> Any:
        return super().get_text_width_height_descent(in_font(s, prop, _WIDE_LETTER), prop, ismath)

    def option_scale_image(self) -> bool:
        return False

    def draw_image(self, gc: Any, x: float, y: float, im: Any, transform: Any = None) -> None:
        """`im` has its lowest row first, and is already clipped. (x, y) is its lower left corner, in points."""
        if not im.size:
            return
        imsave(png := io.BytesIO(), im[::-1].copy(), format="png", origin="upper")
        height, width = (pixels / self.get_image_magnification() for pixels in im.shape[:2])
        box = {"x": x, "y": self.height - y - height, "width": width, "height": height}
        attributes = {name: f"{points:.3f}" for name, points in box.items()}
        attributes["xlink:href"] = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
        self.writer.element("image", attrib=attributes)


class SvgCanvas(FigureCanvasSVG):
    def print_svg(self, filename: Any, *, metadata: Any = None, bbox_inches_restore: Any = None, **_: Any) -> None:
        """`filename` is a stream of bytes. `savefig` puts the figure's dpi back afterwards."""
        figure, text = self.figure, io.StringIO()
        width, height = figure.get_size_inches()
        image_dpi, figure.dpi = figure.dpi, _POINTS_AN_INCH
        vectors = _Renderer(width * figure.dpi, height * figure.dpi, text, image_dpi=image_dpi, metadata=metadata)
        renderer: Any = MixedModeRenderer(figure, width, height, image_dpi, vectors, None, bbox_inches_restore)
        figure.draw(renderer)
        renderer.finalize()
        filename.write(text.getvalue().encode())
