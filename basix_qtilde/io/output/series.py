"""The .pvd file that lists the steps, and the .pvtu file that joins the pieces of each."""

from pathlib import Path
from xml.etree import ElementTree

from basix_qtilde.io.output.pieces import Piece
from basix_qtilde.io.output.vtu import unfinished


class Series:
    """A .pvd file that is about to get a step at `time`, which replaces those from then on.

    Attributes:
        folder: Where the pieces go.
        step: The name of the new step's files.
    """

    def __init__(self, path: Path, time: float | None) -> None:
        self._path, self._time = path, time
        self.folder = path.with_name(f"{path.stem}_pieces")
        listed = []
        if time is not None and path.exists():
            try:
                listed = list(ElementTree.parse(path).iter("DataSet"))
            except ElementTree.ParseError as error:
                raise ValueError(
                    f"Cannot add a step to {path}, which is damaged: {error}"
                ) from error
        self._kept = [
            step
            for step in listed
            if time is not None and float(step.get("timestep", "inf")) < time
        ]
        self._drops_steps = len(self._kept) < len(listed)
        taken = {Path(step.get("file", "")).stem for step in self._kept}
        number = len(self._kept)
        while f"{number:06d}" in taken:  # the user has removed earlier steps
            number += 1
        self.step = f"{number:06d}"

    def drop_later_steps(self) -> None:
        """Before their files are overwritten."""
        if self._drops_steps:
            self._write(self._kept)

    def add(self, piece: Piece, sources: list[str]) -> None:
        """List the new step, once its pieces are complete."""
        grid = ElementTree.Element("PUnstructuredGrid", GhostLevel="0")
        data = "PCellData" if piece.compact else "PPointData"
        for section, fields in ("PPoints", [("Points", 3)]), (data, piece.fields):
            parent = ElementTree.SubElement(grid, section)
            for name, width in fields:
                ElementTree.SubElement(
                    parent, "PDataArray", type="Float64", Name=name, NumberOfComponents=str(width)
                )
        for source in sources:
            ElementTree.SubElement(grid, "Piece", Source=source)
        _write_xml(self.folder / f"{self.step}.pvtu", grid)
        entry = ElementTree.Element("DataSet", file=f"{self.folder.name}/{self.step}.pvtu")
        if self._time is not None:
            entry.set("timestep", repr(float(self._time)))
        self._write([*self._kept, entry])

    def _write(self, steps: list[ElementTree.Element]) -> None:
        collection = ElementTree.Element("Collection")
        collection.extend(steps)
        _write_xml(self._path, collection)


def _write_xml(path: Path, content: ElementTree.Element) -> None:
    root = ElementTree.Element("VTKFile", type=content.tag, version="0.1")
    root.append(content)
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(unfinished(path), encoding="utf-8", xml_declaration=True)
    unfinished(path).replace(path)
