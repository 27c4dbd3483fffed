//! The same examples, in each kind of file. `samples/write.py` made the samples.

#![allow(clippy::unwrap_used)]

use std::{fs, io::Write};

use flate2::{Compression, write::GzEncoder};
use infertab_dataset::{DatasetError, Options, prepare};
use infertab_protocol::tuning::dataset::{Sample, read_samples};
use serde_json::json;

fn sample(name: &str) -> Vec<u8> {
    fs::read(format!("{}/tests/samples/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// What a provider makes of the upload.
fn examples(bytes: &[u8]) -> Vec<Sample> {
    let (upload, mut all) = (prepare(bytes, &Options::default()).unwrap().bytes, Vec::new());
    let keep = |sample| {
        all.push(sample);
        Ok(())
    };
    read_samples(&upload, keep).unwrap();
    all
}

fn refusal(bytes: &[u8]) -> String {
    prepare(bytes, &Options::default()).unwrap_err().to_string()
}

fn zipped(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn pairs(rows: &[(&str, &str)]) -> Vec<Sample> {
    let rows: Vec<_> = rows.iter().map(|(q, a)| json!({"instruction": q, "output": a})).collect();
    examples(json!(rows).to_string().as_bytes())
}

#[test]
fn every_format_gives_the_examples_of_its_jsonl() {
    let alpaca = "csv tsv.gz parquet gzip.parquet zstd.parquet brotli.parquet lz4.parquet jsonl";
    for (name, endings) in [("alpaca", alpaca), ("tools", "csv parquet jsonl")] {
        let expected = examples(&sample(&format!("{name}.jsonl")));
        assert_eq!(expected.len(), 3);
        for ending in endings.split(' ') {
            let bytes = sample(&format!("{name}.{ending}"));
            assert_eq!(examples(&bytes), expected, "{name}.{ending}");
            if ending != "tsv.gz" {
                assert_eq!(examples(&zipped(&bytes)), expected, "{name}.{ending}.gz");
            }
        }
    }
}

#[test]
fn a_table_reads_alike_however_a_spreadsheet_saved_it() {
    let expected = pairs(&[("Où?", "Ici"), ("1+1", "2")]);
    for text in [
        "instruction,output\nOù?,Ici\n1+1,2",
        "\u{feff}Instruction;Output;;\r\nOù?;Ici;;\r\n;;;\r\n\r\n1+1;2;;\r\n",
        "sep=;\n\"instruction\";\"output\"\n\"Où?\";\"Ici\"\n1+1;2\n",
        "Our answers, by topic\n\noutput\tinstruction\nIci\tOù?\n2\t1+1\n",
        "instruction | output\nOù? | Ici\n1+1 | 2\n",
        "instruction,output\nOù?,Ici\n\u{feff}instruction,output\n1+1,2\n",
    ] {
        assert_eq!(examples(text.as_bytes()), expected, "{text}");
        let wide: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(examples(&wide), expected, "{text}");
    }
    let lines = examples(b"text\none, two; three\n\"a\nb\"\n");
    assert_eq!(json!(lines), json!([{"text": "one, two; three"}, {"text": "a\nb"}]));
    let like_a_header = examples(b"instruction,output\nq,a\nquestion,answer\n");
    assert_eq!(like_a_header, pairs(&[("q", "a"), ("question", "answer")]));
    let with_a_key = examples(b"text\nBuy milk\nSend it, text, please\n");
    assert_eq!(json!(with_a_key), json!([{"text": "Buy milk"}, {"text": "Send it, text, please"}]));
}

#[test]
fn quotes_in_a_plain_tsv_are_text() {
    for rows in
        [[("\"No\" means?", "Not yes"), ("b", "c")], [("Open", "\"Once"), ("Close", "the end\"")]]
    {
        let lines: String = rows.iter().map(|(q, a)| format!("{q}\t{a}\n")).collect();
        assert_eq!(examples(format!("instruction\toutput\n{lines}").as_bytes()), pairs(&rows));
    }
}

#[test]
fn a_damaged_file_names_its_line_or_its_cause() {
    let (parquet, gzip) = (sample("alpaca.parquet"), zipped(&sample("alpaca.csv")));
    for (bytes, cause) in [
        (&b"instruction,output\n\"a\nb\",c\n\nq,\"open\nq,a\n"[..], "line 5: a quote is out of"),
        (b"instruction,output\nq,\"a \\\"b\\\" c\"\n", "line 2: a quote is out of place"),
        (
            b"instruction,output\nq,yes, of course\n",
            "line 2: the header has 2 cells, and the row 3",
        ),
        (b"instruction,output\nq,\n", "line 2: `output` is empty"),
        (b"instruction,input,output\n,i,o\n", "line 2: `instruction` is empty"),
        (b"Prose, well, has commas, well, at times\n", "names no known column"),
        (b"instruction,output,Output\nq,a,b\n", "`output` twice"),
        (b"Frage;Antwort\nq;a\n", "It has `antwort`, `frage`. Map columns with --column"),
        (b"english,german\nhello,hallo\nquestion,answer\nq,a\n", "It has `english`, `german`"),
        (b"messages\n\"[{'role': 'user'}]\"\n", "write it with json.dumps"),
        (b"instruction,output,label\nq,a,TRUE\nq,b,FALSE\n", "line 3: `label` marks"),
        (b"instruction,output\nq,caf\xe9\n", "line 2: it is not UTF-8"),
        (b"# notes\n{\"text\": \"a\"}\n", "line 1: the row is not a JSON object"),
        (b"instruction,output\n", "no examples"),
        (&parquet[..parquet.len() / 2], "damaged, cut short"),
        (&gzip[..gzip.len() / 2], "damaged or cut short"),
    ] {
        let message = refusal(bytes);
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn a_small_gzip_of_a_huge_file_is_refused() {
    let bomb = zipped(&vec![b' '; 1 << 20]).repeat(4096);
    assert_eq!(prepare(&bomb, &Options::default()).unwrap_err(), DatasetError::TooLarge);
}
