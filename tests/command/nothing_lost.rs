//! No command destroys a file that it cannot tell is its own, and a folder's files change together.

use super::Desk;

#[test]
fn a_measured_file_is_moved_aside_and_our_own_is_replaced() {
    let (desk, measured) = (Desk::new(), "time_us,shots,count0\n1,100,97\n");
    desk.write("flop.csv", measured);
    assert!(desk.run("simulate rabi-flop --out flop.csv").err.contains("flop.csv as flop.kept-1.csv"));
    assert_eq!(desk.read("flop.kept-1.csv"), measured);

    let first = desk.read("flop.csv");
    let again = desk.run("simulate rabi-flop --out flop.csv --seed 2");
    assert!(again.code == 0 && again.err.is_empty() && desk.read("flop.csv") != first, "{}", again.err);

    let edited = desk.read("flop.csv") + "# the laser unlocked here\n";
    desk.write("flop.csv", &edited);
    desk.run("simulate rabi-flop --out flop.csv");
    assert_eq!((desk.read("flop.kept-1.csv"), desk.read("flop.kept-2.csv")), (measured.into(), edited));
}

#[test]
fn a_redesign_that_cannot_be_written_leaves_the_old_one_whole() {
    let desk = Desk::new();
    desk.json("design long-transport --out moved", 0);
    let files = || ["waveform.csv", "return.csv", "result.json"].map(|name| desk.read(&format!("moved/{name}")));
    let before = files();
    std::fs::remove_file(desk.path("moved/report.html")).unwrap();
    std::fs::create_dir(desk.path("moved/report.html")).unwrap();
    assert_ne!(desk.run("design long-transport --out moved --set design.wells.0.frequency_mhz=1.5").code, 0);
    assert!(files() == before);
}

#[test]
fn an_export_keeps_a_labs_graph_and_lands_on_the_checked_codes() {
    let (desk, lab) = (Desk::new(), "long-transport --set nominal.awg.range_v=10");
    std::fs::create_dir(desk.path("lab")).unwrap();
    desk.write("lab/solution_shuttling.xml", "<VoltageAdjust/>");
    desk.json(&format!("ioncontrol export {lab} --out lab"), 0);
    assert_eq!(desk.read("lab/solution_shuttling.kept-1.xml"), "<VoltageAdjust/>");

    desk.json(&format!("design {lab} --out checked"), 0);
    let (checked, exported) = (desk.read("checked/waveform.csv"), desk.read("lab/solution.txt"));
    let in_codes = |volts: &str| volts.parse::<f64>().unwrap() / 10.0 * 32767.0;
    for (checked, exported) in checked.lines().zip(exported.lines()).skip(1) {
        let put_out = Vec::from_iter(exported.split('\t').map(|volts| in_codes(volts).trunc()));
        assert_eq!(put_out, Vec::from_iter(checked.split(',').skip(1).map(|volts| in_codes(volts).round())));
    }

    let too_high = desk.run(
        "ioncontrol export long-transport --set nominal.awg.range_v=30 --set design.default_v=12 --out lab --json",
    );
    assert!(too_high.code == 2 && (too_high.out + &too_high.err).contains("±10 V"));
    assert_eq!(desk.run("ioncontrol import lab/solution.txt --out lab/solution.txt").code, 2);
    assert_eq!(desk.read("lab/solution.txt"), exported);
}

#[test]
fn a_campaign_does_not_write_where_another_is_writing() {
    let desk = Desk::new();
    let held = iontwin_storage::lock_for_writing(&desk.path("out/.campaign.lock")).unwrap();
    let command = "validate rabi-flop --runs 2 --out out --force";
    assert!(desk.run(command).err.contains("another run is writing here"));
    drop(held);
    desk.run(command);
    assert!(desk.path("out/runs.jsonl").exists() && !desk.path("out/.campaign.lock").exists());
}
