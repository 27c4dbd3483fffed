//! Figures, their ratios and their targets.

use serde_json::json;

#[derive(Clone, Copy)]
pub(crate) enum Target {
    /// For ours divided by the other.
    RatioAtLeast(f64),
    RatioAtMost(f64),
    /// For the other divided by ours.
    TimesFaster(f64),
    AtMost(f64),
    None,
}

pub(crate) struct Row {
    work: &'static str,
    unit: &'static str,
    ours: f64,
    other: Option<(&'static str, f64)>,
    target: Target,
}

pub(crate) fn row(work: &'static str, ours: f64, unit: &'static str) -> Row {
    Row { work, unit, ours, other: None, target: Target::None }
}

pub(crate) fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

impl Row {
    pub(crate) fn against(self, name: &'static str, figure: f64) -> Self {
        Self { other: Some((name, figure)), ..self }
    }

    pub(crate) fn target(self, target: Target) -> Self {
        Self { target, ..self }
    }

    fn ratio(&self) -> Option<f64> {
        self.other.map(|(_, other)| {
            if let Target::TimesFaster(_) = self.target {
                other / self.ours
            } else {
                self.ours / other
            }
        })
    }

    fn verdict(&self) -> Option<(String, bool)> {
        Some(match self.target {
            Target::RatioAtLeast(least) => (format!("at least {least} x"), self.ratio()? >= least),
            Target::RatioAtMost(most) => (format!("at most {most} x"), self.ratio()? <= most),
            Target::TimesFaster(least) => (format!("{least} x faster"), self.ratio()? >= least),
            Target::AtMost(most) => (format!("at most {most}"), self.ours <= most),
            Target::None => return None,
        })
    }
}

fn short(number: f64) -> String {
    let decimals = if number.abs() >= 100.0 || number.fract() == 0.0 {
        0
    } else if number.abs() >= 1.0 {
        2
    } else {
        3
    };
    format!("{number:.decimals$}")
}

pub(crate) fn print(rows: &[Row], as_json: bool) {
    if as_json {
        let document = |row: &Row| {
            let ((peer, figure), (target, met)) = (row.other.unzip(), row.verdict().unzip());
            json!({"work": row.work, "unit": row.unit, "ours": row.ours, "peer": peer, "theirs": figure, "ratio": row.ratio(), "target": target, "met": met})
        };
        return println!("{:#}", json!(rows.iter().map(document).collect::<Vec<_>>()));
    }
    println!("| Work | Ours | Compared with | Ratio | Target |\n|---|---|---|---|---|");
    for row in rows {
        let other = row
            .other
            .map(|(name, figure)| format!("{name}: {}", short(figure)))
            .unwrap_or_default();
        let verdict = row
            .verdict()
            .map(|(target, met)| format!("{target}: {}", if met { "met" } else { "**missed**" }))
            .unwrap_or_default();
        println!(
            "| {} | {} {} | {other} | {} | {verdict} |",
            row.work,
            short(row.ours),
            row.unit,
            row.ratio().map(short).unwrap_or_default()
        );
    }
}
