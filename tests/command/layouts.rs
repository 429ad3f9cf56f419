//! One chip, drawn in the ways that people draw it. Each drawing gives the modes of the plainest, or says what is unclear.

use super::Desk;
use serde_json::{Value, json};

/// A name, and the ranges of x and y in µm.
const CHIP: [(&str, [f64; 4]); 7] = [
    ("RF", [-900.0, 900.0, 30.0, 150.0]),
    ("RF", [-900.0, 900.0, -150.0, -30.0]),
    ("C", [-900.0, 900.0, -30.0, 30.0]),
    ("L", [-250.0, -80.0, 150.0, 700.0]),
    ("M", [-80.0, 80.0, 150.0, 700.0]),
    ("R", [80.0, 250.0, 150.0, 700.0]),
    ("B", [-80.0, 80.0, -700.0, -150.0]),
];

fn corners([left, right, front, back]: [f64; 4]) -> Vec<[f64; 2]> {
    vec![[left, front], [right, front], [right, back], [left, back]]
}

fn polygon(layer: &str, corners: &[[f64; 2]]) -> String {
    let vertices: String = corners.iter().map(|[x, y]| format!("10\n{x}\n20\n{y}\n")).collect();
    format!("0\nLWPOLYLINE\n8\n{layer}\n90\n{}\n70\n1\n{vertices}", corners.len())
}

fn text(layer: &str, words: &str, [x, y]: [f64; 2]) -> String {
    format!("0\nTEXT\n8\n{layer}\n10\n{x}\n20\n{y}\n40\n1\n1\n{words}\n")
}

/// The chip with each electrode shrunk by this `margin`, and with its name where `place` puts it.
fn drawn(margin: f64, place: fn([f64; 4]) -> [f64; 2]) -> String {
    let of_an_electrode = |(name, [left, right, front, back]): (&str, [f64; 4])| {
        let extent = [left + margin, right - margin, front + margin, back - margin];
        polygon("L1D0", &corners(extent)) + &text("L1D0", name, place(extent))
    };
    CHIP.map(of_an_electrode).concat()
}

fn middle([left, right, front, back]: [f64; 4]) -> [f64; 2] {
    [(left + right) / 2.0, (front + back) / 2.0]
}

struct Chip(Desk);

impl Chip {
    fn new() -> Self {
        let desk = Desk::new();
        desk.write(
            "trap.toml",
            "[nominal.trap]\naxis = 'x'\nrf_amplitude_v = 90\nrf_frequency_mhz = 60\nlayout = 'chip.dxf'",
        );
        desk.write("volts.csv", "C,L,M,R,B\n0,3,-3,3,-1\n");
        Self(desk)
    }

    fn command(&self, entities: &str, flags: &str) -> String {
        self.0.write("chip.dxf", format!("0\nSECTION\n2\nENTITIES\n{entities}0\nENDSEC\n0\nEOF\n"));
        format!("modes trap.toml --voltages volts.csv {flags}")
    }

    fn modes(&self, entities: &str, flags: &str) -> Value {
        self.0.json(&self.command(entities, flags), 0)
    }

    /// What JSON gives, which has no names to place and no pieces to join.
    fn plain_modes(&self) -> Value {
        let mut layout = json!({"RF": [corners(CHIP[0].1), corners(CHIP[1].1)]});
        CHIP[2..].iter().for_each(|(name, extent)| layout[name] = json!([corners(*extent)]));
        self.0.write("chip.json", layout.to_string());
        self.modes("", "--set nominal.trap.layout=chip.json")
    }
}

fn miss(found: &Value, plain: &Value) -> f64 {
    let ratio = |mode: usize| found["modes_mhz"][mode].as_f64().unwrap() / plain["modes_mhz"][mode].as_f64().unwrap();
    (0..3).map(|mode| (ratio(mode) - 1.0).abs()).fold(0.0, f64::max)
}

#[test]
fn markers_stray_texts_overlapping_pieces_and_texts_on_edges_change_nothing() {
    let (chip, whole) = (Chip::new(), drawn(0.0, middle));
    let plain = chip.plain_modes();
    let drawings = [
        whole.clone(),
        whole.clone() + &polygon("L1D2", &corners([-50.0, 50.0, 200.0, 400.0])),
        whole.clone() + &polygon("L1D5", &corners([-1000.0, 1000.0, -800.0, 800.0])),
        whole.clone() + &text("vias", "via7", [0.0, 600.0]),
        whole.replace(
            &polygon("L1D0", &corners(CHIP[0].1)),
            &[[-900.0, 200.0], [100.0, 900.0]]
                .map(|[left, right]| polygon("L1D0", &corners([left, right, 30.0, 150.0])))
                .concat(),
        ),
        drawn(0.0, |[left, _, front, _]| [left, front]),
        drawn(0.0, |[left, right, front, back]| {
            [
                if left < -800.0 { left } else { (left + right) / 2.0 },
                if left < -800.0 {
                    (front + back) / 2.0
                } else if back > 0.0 {
                    back
                } else {
                    front
                },
            ]
        }),
    ];
    for (number, drawing) in drawings.iter().enumerate() {
        assert!(miss(&chip.modes(drawing, ""), &plain) < 1e-7, "drawing {number}");
    }
    let by_layer = CHIP.map(|(name, extent)| polygon(name, &corners(extent))).concat();
    assert!(miss(&chip.modes(&by_layer, "--set nominal.trap.layer=*"), &plain) < 1e-7);
}

#[test]
fn gaps_are_warned_of_and_closed_on_request() {
    let (chip, gapped) = (Chip::new(), drawn(3.0, middle));
    let (plain, open) = (chip.plain_modes(), chip.modes(&gapped, ""));
    assert!(miss(&open, &plain) > 0.02 && open["warnings"].to_string().contains("gaps, of 6.0 µm"), "{open}");
    // A lead that touches its electrode is part of it, though it has no name.
    let [pad, lead] =
        [[-77.0, 77.0, 153.0, 500.0], [-77.0, 77.0, 500.0, 697.0]].map(|extent| polygon("L1D0", &corners(extent)));
    let in_two = gapped.replace(&polygon("L1D0", &corners([-77.0, 77.0, 153.0, 697.0])), &(pad + &lead));
    assert_ne!(in_two, gapped);
    assert!(miss(&chip.modes(&in_two, "--set nominal.trap.layout_gap_um=6"), &plain) < 1e-7);
}

#[test]
fn what_is_ambiguous_is_refused_with_its_place() {
    let (chip, whole) = (Chip::new(), drawn(0.0, middle));
    let beside_b = polygon("L1D0", &corners([80.0, 250.0, -700.0, -150.0]));
    let over_b = polygon("L1D0", &corners([60.0, 250.0, -700.0, -150.0])) + &text("L1D0", "X", [200.0, -400.0]);
    for (more, said) in [
        (beside_b, "x 80 to 250"),
        (over_b, "x 60 to 80"),
        (polygon("L1D3", &corners([200.0, 400.0, 600.0, 900.0])), "trap.datatypes"),
        (polygon("L1D0", &corners([-50.0, 50.0, 200.0, 300.0])), "may be a hole"),
        (text("L1D0", "N", [0.0, 600.0]), "called both"),
        ("0\nLINE\n8\nL1D0\n10\n0\n20\n0\n11\n5\n21\n5\n".into(), "loose lines"),
        (polygon("frame", &corners([-999.0, 999.0, -999.0, 999.0])), "trap.layer"),
    ] {
        let ran = chip.0.run(&chip.command(&(whole.clone() + &more), "--json"));
        assert!(ran.code == 2 && (ran.out + &ran.err).contains(said), "{said}");
    }
}
