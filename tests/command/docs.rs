//! The docs say what the product does.

use crate::{Desk, ROOT};
use std::path::{Path, PathBuf};

fn pages() -> Vec<PathBuf> {
    let in_docs = Path::new(ROOT).join("docs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    in_docs
        .filter(|path| path.extension().is_some_and(|end| end == "md"))
        .chain([Path::new(ROOT).join("README.md")])
        .collect()
}

/// The fenced blocks of a page that are marked as `language`.
fn blocks<'a>(page: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    page.split("```").skip(1).step_by(2).filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

#[test]
fn the_generated_pages_are_current() {
    for (flag, page) in [("--reference", "docs/scenarios.md"), ("--schema", "docs/scenario.schema.json")] {
        let committed = std::fs::read_to_string(Path::new(ROOT).join(page)).unwrap();
        assert!(
            Desk::new().run(&format!("scenarios {flag}")).out == committed,
            "run `iontwin scenarios {flag} > {page}`"
        );
    }
}

/// Each page's `iontwin` commands run in order in one empty folder. Campaigns are cut to a few runs.
#[test]
#[ignore = "slow; .ci/run runs it"]
fn slow_every_command_in_the_docs_works() {
    let mut count = 0;
    for path in pages() {
        let (page, desk, mut servers) = (std::fs::read_to_string(&path).unwrap(), Desk::new(), Vec::new());
        // A TOML block whose first line names a file is that file.
        for (name, block) in
            blocks(&page, "toml").filter_map(|block| Some((block.lines().next()?.strip_prefix("# ")?, block)))
        {
            desk.write(name, block);
        }
        for line in blocks(&page, "sh").flat_map(str::lines).filter_map(|line| line.strip_prefix("iontwin ")) {
            let line = line.split(" # ").next().unwrap().trim();
            let words: Vec<&str> = line.split(' ').collect();
            let line = words
                .iter()
                .enumerate()
                .map(|(i, &word)| if i > 0 && words[i - 1] == "--runs" { "4" } else { word })
                .collect::<Vec<_>>()
                .join(" ");
            let line = servers
                .iter()
                .fold(line, |line, server: &crate::Server| line.replace("rpc://127.0.0.1:3290/lab", &server.url));
            let line = line.replace("'iontwin ", &format!("'{} ", env!("CARGO_BIN_EXE_iontwin")));
            if let Some(arguments) = line.strip_prefix("serve ") {
                servers.push(desk.serve(arguments.trim_end_matches(" --port 3290 &")));
                continue;
            }
            let (arguments, file) = line.split_once(" > ").unwrap_or((&line, "printed"));
            let ran = desk.run(arguments);
            assert_eq!(ran.code, 0, "{}: iontwin {line}\n{}{}", path.display(), ran.out, ran.err);
            desk.write(file, ran.out);
            count += 1;
        }
    }
    assert!(count > 30);
}

#[test]
fn every_link_leads_somewhere() {
    for path in pages() {
        let page = std::fs::read_to_string(&path).unwrap();
        for target in page
            .split("](")
            .skip(1)
            .filter_map(|rest| rest.split([')', '#']).next())
            .filter(|target| !target.contains("://"))
        {
            assert!(path.parent().unwrap().join(target).exists(), "{} links to {target}", path.display());
        }
    }
}

#[test]
fn each_subcommand_has_an_example_and_completions() {
    let (desk, completions) = (Desk::new(), Desk::new().run("completions bash").out);
    for name in [
        "run",
        "design",
        "simulate",
        "fit hamiltonian",
        "fit pulse",
        "fit lindblad",
        "fit wavefront",
        "fit rabi",
        "fit decay",
        "modes",
        "ioncontrol export",
        "ioncontrol import",
        "calibrate",
        "validate",
        "merge",
        "check",
        "serve",
        "scenarios",
    ] {
        assert!(desk.run(&format!("{name} --help")).out.contains(&format!("\n  iontwin {name} ")), "{name}");
        assert!(completions.contains(name.rsplit(' ').next().unwrap()), "{name}");
    }
}
