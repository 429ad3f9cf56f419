//! The architecture's rules on who may know what.

use crate::ROOT;

#[test]
fn each_crate_depends_only_on_what_it_may() {
    for (folder, allowed) in [
        ("hardware-models", &[][..]),
        ("lab", &[]),
        ("storage", &["lab"]),
        ("rpc", &["lab"]),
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

#[test]
fn design_and_learning_load_only_checked_waveforms() {
    let mut folders =
        vec![format!("{ROOT}/control/src").into(), std::path::PathBuf::from(format!("{ROOT}/scenarios/src"))];
    let mut loaders = Vec::new();
    while let Some(folder) = folders.pop() {
        for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                folders.push(path);
            } else if std::fs::read_to_string(&path)
                .unwrap()
                .lines()
                .any(|line| line.contains(".load(") && !line.contains("checked.load("))
            {
                loaders.push(path.strip_prefix(ROOT).unwrap().to_str().unwrap().to_owned());
            }
        }
    }
    loaders.sort();
    // The others only pass on what they are given.
    assert_eq!(loaders, ["control/src/check/mod.rs", "control/src/home/delayed.rs", "control/src/watch/mod.rs"]);
}
