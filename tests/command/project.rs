//! The architecture's rules on who may know what.

use crate::ROOT;
use std::path::Path;

/// The path and the text of each source file of the crate in this `folder`, in order.
fn sources(folder: &str) -> Vec<(String, String)> {
    let (mut folders, mut files) = (vec![Path::new(ROOT).join(folder).join("src")], Vec::new());
    while let Some(folder) = folders.pop() {
        for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                folders.push(path);
            } else {
                let name = path.strip_prefix(ROOT).unwrap().to_str().unwrap().to_owned();
                files.push((name, std::fs::read_to_string(&path).unwrap()));
            }
        }
    }
    files.sort();
    files
}

#[test]
fn each_crate_depends_only_on_what_it_may() {
    for (folder, allowed) in [
        ("interrupt", &[][..]),
        ("hardware-models", &["interrupt"]),
        ("lab", &["interrupt"]),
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
    let loads_unchecked = |line: &str| line.contains(".load(") && !line.contains("checked.load(");
    let all = sources("control").into_iter().chain(sources("scenarios"));
    let mut loaders: Vec<String> =
        all.filter(|(_, text)| text.lines().any(loads_unchecked)).map(|(path, _)| path).collect();
    loaders.sort();
    // The others only pass on what they are given.
    assert_eq!(loaders, ["control/src/check/mod.rs", "control/src/home/delayed.rs", "control/src/watch/mod.rs"]);
}

/// A program may build such a type, or match all of it, so one more field or variant would break that program.
#[test]
fn public_types_that_are_not_non_exhaustive_never_change() {
    let words =
        |text: &str| text.split(|c: char| !c.is_alphanumeric() && c != '_').map(String::from).collect::<Vec<_>>();
    let (exports, mut frozen) = (std::fs::read_to_string(format!("{ROOT}/src/lib.rs")).unwrap(), Vec::new());
    for folder in ["hardware-models", "lab", "storage", "estimators", "control", "scenarios"] {
        let of_the_crate = format!("\npub use iontwin_{}::", folder.replace('-', "_"));
        let exported: Vec<String> =
            exports.split(&of_the_crate).skip(1).flat_map(|rest| words(rest.split(';').next().unwrap())).collect();
        for (path, text) in sources(folder) {
            let is_public = |name: &String| exported.contains(name) || path.contains("/space/");
            for (start, _) in text.match_indices("\npub struct ").chain(text.match_indices("\npub enum ")) {
                let (head, body) = text[start + 1..].split_once('\n').unwrap();
                let mut attributes = text[..start].lines().rev().take_while(|line| line.starts_with("#["));
                let lines = body.lines().take_while(|line| head.ends_with('{') && *line != "}").map(str::trim);
                let members: Vec<&str> = lines.filter(|line| !line.starts_with(['/', '#'])).collect();
                let is_open = head.contains("enum") || members.iter().all(|line| line.starts_with("pub "));
                if is_public(&words(head)[2]) && is_open && !attributes.any(|line| line == "#[non_exhaustive]") {
                    frozen.push(format!("{head} {}", members.join(" ")));
                }
            }
        }
    }
    frozen.sort();
    insta::assert_snapshot!("frozen_types", frozen.join("\n"));
}
