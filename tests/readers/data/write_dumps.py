"""Have LAMMPS write the dumps in this folder. It needs the ``bench`` extra."""

from pathlib import Path

from benchmarks.lammps_abp import open_lammps

SYSTEMS = {
    "tilted": "region box prism -3 4 1 7 -2 3 -1.5 1 0.75",
    "flat": "dimension 2\nboundary p f p\nregion box block -3 5 2 8 -0.5 0.5",
}
COLUMNS = {"x": "x y z", "xs": "xs ys zs", "xu": "xu yu zu"}

if __name__ == "__main__":
    for name, box in SYSTEMS.items():
        lmp = open_lammps()
        lmp.commands_string(f"""
            {box}
            create_box 2 box
            create_atoms 1 random 12 1 NULL
            create_atoms 2 random 8 2 NULL
            mass * 1
            velocity all create 4 3
            timestep 0.05
            fix move all nve
            fix grow all deform 1 x erate 0.02
        """)
        if name == "flat":
            lmp.commands_string("fix wall all wall/reflect ylo EDGE yhi EDGE\nfix 2d all enforce2d")
        for style, columns in COLUMNS.items():
            columns = columns.rpartition(" ")[0] if (name, style) == ("flat", "xu") else columns
            path = Path(__file__).with_name(f"{name}-{style}.dump")
            lmp.command(f"dump {style} all custom 40 {path} id type {columns}")
        lmp.command("run 80")
        lmp.close()
