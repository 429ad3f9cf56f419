//! The built-in scenarios.

macro_rules! built_in {
    ($($name:literal),*) => {
        [$(($name, include_str!(concat!("../builtin/", $name, ".toml")))),*]
    };
}

/// The name and the TOML of each built-in scenario.
pub const BUILT_IN: [(&str, &str); 27] = built_in!(
    "transport-ilc",
    "ideal-transport-ilc",
    "fastino-transport",
    "raman-transport",
    "surface-transport",
    "varied-labs",
    "drifting-lab",
    "ilc-methods",
    "electrode-response",
    "hamiltonian-scan",
    "rough-scan",
    "pulse-probe",
    "two-beam-positions",
    "two-velocity-profiles",
    "long-transport",
    "two-wells",
    "fast-transport",
    "split-and-merge",
    "filter-upgrade",
    "amplitude-damping",
    "depolarisation",
    "driven-depolarisation",
    "random-lindbladian",
    "transport-gate",
    "rabi-flop",
    "ramsey",
    "thermometry"
);
