//! What a result says of a trap that is known in three dimensions.

use crate::build::trap::Fields;
use crate::{Scenario, significant};
use iontwin_lab::InputError;
use serde::Serialize;

/// How well harmonic functions fit a solver's grid, along the RF null.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct GridMisfit {
    /// Of the windows that are fitted.
    pub window_half_width_um: f64,
    /// The electrodes, with the RF last.
    pub electrodes: Vec<String>,
    /// For each, the RMS misfit in a window over the RMS by which its values vary there.
    pub misfit: Vec<f64>,
    /// The share by which the electrodes' curvatures change under a plainer fit. It overstates their error.
    pub curvature_doubt: f64,
}

/// An electrode of a layout.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DrawnElectrode {
    /// Its name.
    pub name: String,
    /// Its rings of x and y. Those that run clockwise are holes.
    pub rings: Vec<Vec<[f64; 2]>>,
    /// Whether it carries the RF.
    pub is_rf: bool,
}

/// A trap in space.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TrapSummary {
    /// The coordinate that the ions travel along.
    pub axis: &'static str,
    /// The direction, in the file's x, y and z, in which places along the axis are measured. It follows the RF null.
    pub direction: [f64; 3],
    /// The electrodes that carry the RF.
    pub rf: Vec<String>,
    /// The stretch of the axis that has an RF null, within the known fields.
    pub null_range_um: [f64; 2],
    /// About the distance from the null to the electrodes.
    pub size_um: f64,
    /// If it comes from a grid.
    pub grid: Option<GridMisfit>,
    /// If it comes from a layout.
    #[serde(skip)]
    pub layout: Vec<DrawnElectrode>,
    /// The null along the first well's plan, if there is one.
    #[serde(skip)]
    pub path_um: Vec<[f64; 3]>,
}

impl TrapSummary {
    /// A sentence or two.
    pub fn in_words(&self) -> String {
        let (axis, [first, last]) = (self.axis, self.null_range_um);
        let stretch = match self.direction {
            [x, y, z] if !self.direction.contains(&1.0) => {
                format!("{first:.0} to {last:.0} µm along ({x:.3}, {y:.3}, {z:.3})")
            }
            _ => format!("{axis} = {first:.0} to {last:.0} µm"),
        };
        let trap = format!("The RF null, of electrode {}, runs from {stretch}.", self.rf.join(" and "));
        let Some(grid) = &self.grid else { return trap };
        let worst = grid.electrodes.iter().zip(&grid.misfit).max_by(|a, b| a.1.total_cmp(b.1));
        let misfit = worst.map_or(String::new(), |(name, misfit)| {
            format!("{} of their variation at worst, for {name}", significant(*misfit))
        });
        format!(
            "{trap} The fit misses the grid's values by {misfit}, and fixes the curvatures to {}%.",
            significant(100.0 * grid.curvature_doubt)
        )
    }
}

impl Scenario {
    /// Of the nominal trap, with a well that goes through the places of `plan`. `None` if it is known along its axis only.
    pub(crate) fn trap_summary(&self, plan: &[f64]) -> Result<Option<TrapSummary>, InputError> {
        let electrodes = self.electrodes(&self.file.nominal.trap, "nominal")?;
        let Fields::InSpace { space, rf_names, fit } = &electrodes.fields else { return Ok(None) };
        let others = electrodes.names.iter().filter(|name| !name.is_rf);
        let names: Vec<String> = others.map(|name| name.short.clone()).chain([rf_names.join("+")]).collect();
        let outlines = space
            .volume
            .outlines()
            .into_iter()
            .flat_map(|trap| trap.electrodes.iter().take(names.len() - 1).chain([&trap.rf]));
        let drawn = |(index, outline): (usize, &iontwin_hardware_models::space::Outline)| DrawnElectrode {
            name: names[index].clone(),
            rings: outline.0.clone(),
            is_rf: index + 1 == names.len(),
        };
        Ok(Some(TrapSummary {
            axis: ["x", "y", "z"][space.axis],
            direction: space.turn().matrix().column(space.axis).into(),
            rf: rf_names.clone(),
            null_range_um: space.range().into(),
            size_um: space.size(),
            layout: outlines.enumerate().map(drawn).collect(),
            path_um: plan.iter().map(|&along| (space.turn() * space.null(along)).into()).collect(),
            grid: fit.as_ref().map(|fit| GridMisfit {
                window_half_width_um: fit.half_width,
                electrodes: names.clone(),
                misfit: fit.misfits.clone(),
                curvature_doubt: fit.curvature_doubt,
            }),
        }))
    }
}
