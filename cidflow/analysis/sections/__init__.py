"""The analyses that `cidflow analyze` and the report present, one module for each.

To add an analysis, write a module with a subclass of `protocol.Section`, and list that class in
`SECTIONS`. Neither the command nor the report needs to change. `reliability` is a short example.
"""

from cidflow.analysis.sections.exponents import ExponentsSection
from cidflow.analysis.sections.phase_diagram import PhaseDiagramSection
from cidflow.analysis.sections.protocol import Section
from cidflow.analysis.sections.reliability import ReliabilitySection
from cidflow.analysis.sections.scaling import ScalingSection
from cidflow.analysis.sections.transitions import TransitionsSection

SECTIONS: list[type[Section]] = [
    TransitionsSection,
    ExponentsSection,
    ScalingSection,
    ReliabilitySection,
    PhaseDiagramSection,
]
"""Every section, in the order in which their JSON keys, text and charts appear."""
