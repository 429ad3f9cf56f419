//! Bad input exits with 2, and says where, why and what to do.

use crate::Desk;

#[test]
fn each_kind_of_bad_input_has_its_message() {
    let desk = Desk::new();
    desk.write("typo.toml", "kind = \"tomography\"\n\n[tomography]\nshot = 5\n");
    desk.write("range.toml", "kind = \"tomography\"\n[nominal.beam]\nwaist_um = -30\n");
    desk.write("counts.csv", "time_us,shots,count0\n1,10,4\n2,10,11\n");
    desk.write("unit.csv", "time,shots,count0\n1,10,4\n");
    desk.write("wave.csv", "time_us,a\n0,1\n0.2,2\n");
    let commands = [
        "run nothing",
        "run typo.toml",
        "run range.toml",
        "run transport-ilc --set scan.shots=-1",
        "run transport-ilc --backend rpc://127.0.0.1/lab",
        "design amplitude-damping --out a",
        "design long-transport --out a --set design.min_depth_ev=5",
        "fit hamiltonian counts.csv",
        "fit lindblad unit.csv",
        "fit pulse counts.csv --column speed=time_us",
        "fit wavefront counts.csv counts.csv --waist-um 0",
        "validate transport-ilc --runs 2 --sweep scan.shots=10,0",
        "validate transport-ilc --runs 2 --shard 3/2",
        "scenarios nothing",
    ];
    let transcript = commands.map(|arguments| {
        let ran = desk.run(arguments);
        assert_eq!((ran.code, ran.out.as_str()), (2, ""), "{arguments}");
        // The marks before a message depend on whether the terminal has Unicode.
        format!("$ iontwin {arguments}\n{}", ran.err.replace("  × ", "  x ").replace('│', "|"))
    });
    insta::assert_snapshot!(transcript.join("\n"));
    let misfit = desk.run("design long-transport --out a --waveform wave.csv");
    assert!(misfit.code == 2 && misfit.err.contains("wave.csv") && misfit.err.contains("1 channels"), "{}", misfit.err);
}

#[test]
fn a_value_of_the_wrong_sort_is_refused_in_plain_words() {
    let desk = Desk::new();
    for wrong in [
        "nominal.beam.waist_um='\"wide\"'",
        "scan.shots=2.5",
        "scan.shots=-1",
        "nominal.awg.bits=99999999999",
        "nominal.beam=3",
        "design.wells=1",
        "scan.detuning_range_mhz=[1]",
        "ilc.measure_zero=3",
        "kind=3",
    ] {
        let ran = desk.run(&format!("run transport-ilc --set {wrong}"));
        let words: Vec<&str> = ran.err.split(|character: char| !character.is_alphanumeric()).collect();
        let of_rust = ["f64", "u32", "u64", "usize", "struct", "enum", "variant", "sequence", "tuple"];
        assert!(ran.code == 2 && !of_rust.iter().any(|word| words.contains(word)), "{wrong}: {}", ran.err);
    }
}

#[test]
fn work_that_could_not_end_is_refused_with_the_key_to_change() {
    for (arguments, key) in [
        ("design filter-upgrade --set nominal.filter.corner_mhz=1e-6", "filter"),
        ("run hamiltonian-scan --set nominal.beam.peak_rabi_mhz=100", "peak_rabi_mhz"),
        ("design long-transport --set design.samples=200000 --set nominal.awg.range_v=5", "design.samples"),
    ] {
        let ran = Desk::new().run(&format!("{arguments} --out out"));
        assert!(ran.code == 2 && ran.err.contains(key), "{arguments}: {}", ran.err);
    }
    // This one is the lab's refusal, which has its own exit code.
    let ran = Desk::new().run("run rabi-flop --set nominal.beam.peak_rabi_mhz=100 --out out");
    assert!(ran.code == 3 && ran.err.contains("peak_rabi_mhz"), "{}", ran.err);
}
