//! Figures and their ratios.

use serde_json::json;

pub(crate) struct Row {
    work: &'static str,
    unit: &'static str,
    ours: f64,
    other: Option<(&'static str, f64)>,
}

pub(crate) fn row(work: &'static str, ours: f64, unit: &'static str) -> Row {
    Row { work, unit, ours, other: None }
}

pub(crate) fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

pub(crate) fn medians<const N: usize>(rounds: &[[f64; N]]) -> [f64; N] {
    std::array::from_fn(|column| median(rounds.iter().map(|round| round[column]).collect()))
}

impl Row {
    pub(crate) fn against(self, name: &'static str, figure: f64) -> Self {
        Self { other: Some((name, figure)), ..self }
    }

    fn ratio(&self) -> Option<f64> {
        self.other.map(|(_, other)| self.ours / other)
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
            let (peer, figure) = row.other.unzip();
            json!({"work": row.work, "unit": row.unit, "ours": row.ours, "peer": peer, "theirs": figure, "ratio": row.ratio()})
        };
        return println!("{:#}", json!(rows.iter().map(document).collect::<Vec<_>>()));
    }
    println!("| Work | Ours | Compared with | Ratio |\n|---|---|---|---|");
    for row in rows {
        let other = row.other.map(|(name, figure)| format!("{name}: {}", short(figure)));
        let (other, ratio) =
            (other.unwrap_or_default(), row.ratio().map(short).unwrap_or_default());
        println!("| {} | {} {} | {other} | {ratio} |", row.work, short(row.ours), row.unit);
    }
}
