//! The architecture's rules on who may know what.

use crate::ROOT;

#[test]
fn each_crate_depends_only_on_what_it_may() {
    for (folder, allowed) in [
        ("hardware-models", &[][..]),
        ("lab", &[]),
        ("estimators", &["lab", "hardware-models"]),
        ("control", &["estimators", "lab", "hardware-models"]),
        ("twin", &["lab", "hardware-models"]),
    ] {
        let manifest = std::fs::read_to_string(format!("{ROOT}/{folder}/Cargo.toml")).unwrap();
        for used in manifest.lines().filter_map(|line| line.strip_prefix("iontwin-")?.split(['.', ' ']).next()) {
            assert!(allowed.contains(&used), "{folder} must not depend on {used}");
        }
        assert_eq!(manifest.contains("ode_solvers"), folder == "twin", "only the twin integrates with ode_solvers");
    }
}
