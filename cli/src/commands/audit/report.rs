//! Findings as text.

use infertab_audit::{Kind, Tally};
use infertab_protocol::text::one_line;
use serde_json::json;

use super::{kept::Group, replay::Report};
use crate::output::{Output, table};

/// The plot's columns below the limit. Twice as many follow it.
const BINS: usize = 6;

pub(super) fn name(kind: Kind) -> &'static str {
    match kind {
        Kind::Logprobs => "logprobs",
        Kind::Greedy => "tokens, at temperature 0",
        Kind::Sampled => "tokens, sampled",
        _ => "tokens, by llama.cpp's seed",
    }
}

/// How many answers have each score, from 0 to three times the limit and above.
fn plot(scores: &[f64], limit: f64) -> String {
    let mut counts = [0usize; 3 * BINS];
    for score in scores {
        counts[((score / limit * BINS as f64).ceil() as usize).clamp(1, 3 * BINS) - 1] += 1;
    }
    let most = counts.into_iter().max().unwrap_or(0).max(1);
    let bars = |counts: &[usize]| -> String {
        counts
            .iter()
            .map(|count| ['·', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'][(count * 8).div_ceil(most)])
            .collect()
    };
    format!("{}|{}", bars(&counts[..BINS]), bars(&counts[BINS..]))
}

fn row((kind, tally): (&Kind, &Tally)) -> Vec<String> {
    let judged = tally.limit.map(|limit| {
        [format!("{:.3}", limit.answer), tally.odd.to_string(), plot(&tally.each, limit.answer)]
    });
    let measured = [
        name(*kind).into(),
        tally.each.len().to_string(),
        tally.tokens.to_string(),
        format!("{:.3}", tally.mean),
    ];
    measured.into_iter().chain(judged.unwrap_or_else(|| ["-"; 3].map(String::from))).collect()
}

fn describe(Report { provider, model, statement, not_replayed, finding, .. }: &Report) -> String {
    let mut lines = vec![format!("Because {}.", finding.reason)];
    lines.push(format!(
        "{} different answers were scored, {} of them without logprobs.",
        finding.answers, finding.without_logprobs
    ));
    if let [first, ..] = &not_replayed[..] {
        lines
            .push(format!("{} more could not be replayed. The first: {first}", not_replayed.len()));
    }
    if finding.other_prompts > 0 {
        lines.push(format!(
            "It counts {} prompts otherwise than the reference, so its chat template may differ.",
            finding.other_prompts
        ));
    }
    lines.extend(
        statement.iter().map(|it| format!("It states {} in {}.", it.weights, it.quantization)),
    );
    if !finding.scores.is_empty() {
        let header = ["SCORE", "ANSWERS", "TOKENS", "MEAN", "LIMIT", "ABOVE", "0  LIMIT"];
        lines.extend(table(&header, finding.scores.iter().map(row)).lines().map(String::from));
    }
    format!("{provider}, {}: {}\n  {}", one_line(model), finding.verdict, lines.join("\n  "))
}

pub(super) fn findings(reports: &[Report], output: Output) {
    let text: Vec<_> = reports.iter().map(describe).collect();
    let caveat = "Scores are in nats for each token. The seed's can only speak for a provider.\nA verdict is statistical, and covers only requests like these.";
    output.result(&reports, format!("{}\n\n{caveat}", text.join("\n\n")));
}

pub(super) fn signatures(groups: &[Group], output: Output) {
    let document = |it: &Group| json!({"provider": it.provider, "model": it.model, "signers": it.signers(), "answers": it.answers.len()});
    let rows = groups.iter().map(|group| {
        let signers: Vec<_> = group.signers().iter().map(ToString::to_string).collect();
        vec![
            group.provider.to_string(),
            group.model.clone(),
            signers.join(" "),
            group.answers.len().to_string(),
        ]
    });
    let table = table(&["PROVIDER", "MODEL", "SIGNER", "ANSWERS"], rows);
    output.result(
        &groups.iter().map(document).collect::<Vec<_>>(),
        format!("{table}\n\nThe signatures hold. Only the chain shows whose each signer is. Give --reference to repeat the scores."),
    );
}

#[test]
fn the_plot_puts_each_answer_on_its_side_of_the_limit() {
    assert_eq!(plot(&[0.0, 0.6, 0.6, 0.61, 99.0], 0.6), "▄····█|▄··········▄");
}
