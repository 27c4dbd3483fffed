use serde_json::{Value, json};

use super::*;

const ROWS: [&str; 4] = [
    r#"{"messages": [{"role": "User ", "content": "Où?"}, {"role": "assistant", "content": [{"type": "text", "text": "Ici 🙂"}]}]}"#,
    r#"{"prompt": "1+1=", "completion": "2", "id": 7, "messages": null}"#,
    r#"{"instruction": "Shout", "input": "hi", "output": "HI", "text": "unused"}"#,
    "{\"text\": \"one\\r\\ntwo\u{2028}three\"}",
];

fn examples(bytes: &[u8]) -> Value {
    let mut all = Vec::new();
    assert_eq!(read(bytes, |example| all.push(example)).unwrap().examples, all.len() as u64);
    json!(all)
}

#[test]
fn every_saved_form_gives_the_same_examples() {
    let said = |role: &str, content: &str| json!({"role": role, "content": content, "learn": role == "assistant"});
    let expected = json!([
        {"messages": [said("user", "Où?"), said("assistant", "Ici 🙂")]},
        {"prompt": "1+1=", "completion": "2"},
        {"messages": [said("user", "Shout\n\nhi"), said("assistant", "HI")]},
        {"text": "one\r\ntwo\u{2028}three"},
    ]);
    let joined = ["\n", "\r\n", "\r", "\n \n\n", "\n\u{feff}"].map(|between| ROWS.join(between));
    for text in joined.into_iter().chain([format!("\n[\r\n  {}\n]", ROWS.join(",\n  "))]) {
        for text in [text.clone(), format!("\u{feff}{text}\r\n\r\n")] {
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(examples(bytes), expected, "{text}");
            }
        }
    }
}

#[test]
fn a_bad_row_is_named_by_line_and_cause_and_never_quoted() {
    let chat = |message: &str| {
        format!(r#"{{"messages": [{{"role": "user", "content": "SECRET"}}, {message}]}}"#)
    };
    for (row, cause) in [
        (r#"{"text": "SECRET"#.to_owned(), "cut off"),
        ("{'text': 'SECRET'}".into(), "not valid at column 2"),
        ("SECRET,answer".into(), "not a JSON object"),
        (r#"{"question": "SECRET"}"#.into(), "needs `messages`"),
        (r#"{"prompt": "SECRET"}"#.into(), "`completion` is missing"),
        (r#"{"instruction": "SECRET", "output": 4.5}"#.into(), "`output` must be a string"),
        (r#"{"text": " "}"#.into(), "`text` is empty"),
        (chat(r#"{"role": "SECRET", "content": ""}"#), "message 2 needs a `role`"),
        (chat(r#"{"role": "assistant", "tool_calls": [{}]}"#), "message 2 has a tool call without"),
        (chat(r#"{"role": "assistant", "content": "a", "weight": 0}"#), "no assistant message"),
        (format!(r#"{{"text": "{}"}}"#, "a".repeat(4 << 20)), "limit of 4 MiB"),
    ] {
        let message =
            check(format!("{}\r\n\r\n{row}", ROWS[0]).as_bytes()).unwrap_err().to_string();
        assert!(message.starts_with("line 3: ") && message.contains(cause), "{message}");
        assert!(!message.contains("SECRET"), "{message}");
    }
}

#[test]
fn other_faults_name_their_cause() {
    for (bytes, cause) in [
        (&b"[\n{\"text\": \"a\"},\n{\n\"text\": 1.5}]"[..], "line 3: `text` must be a string"),
        (b"[\n{\"text\": \"a\"},\n]", "line 3: the JSON array is not valid"),
        (b"{\"text\": \"a\"}\n{\"text\": \"caf\xe9\"}", "line 2: it is not UTF-8"),
        (b"\x1f\x8b\x08", "gzip"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b" \n\n", "no examples"),
        (b"[]", "no examples"),
    ] {
        let message = check(bytes).unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn the_densest_dataset_is_within_the_bound_for_its_size() {
    let row = br#"{"instruction":"a","output":"b"}"#;
    assert!(check(row).unwrap().most_tokens <= Summary::most_tokens_in(row.len() as u64));
}

fn prepared(text: &str, options: &Options) -> Result<(String, Report), String> {
    let Prepared { bytes, report } =
        prepare(text.as_bytes(), options).map_err(|it| it.to_string())?;
    let again = prepare(&bytes, &Options::default()).unwrap();
    assert_eq!((&again.bytes, &again.report.example), (&bytes, &report.example), "{text}");
    assert_eq!(check(&bytes), Ok(report.summary));
    Ok((String::from_utf8(bytes.into()).unwrap(), report))
}

fn sample(row: &str) -> Value {
    json!(prepared(row, &Options::default()).unwrap().1.example)
}

fn turn(role: &str, content: &str, learn: bool) -> Value {
    json!({"role": role, "content": content, "learn": learn})
}

#[test]
fn one_exchange_reads_alike_in_each_form() {
    let said =
        [turn("system", "S", false), turn("user", "Q\n\nC", false), turn("assistant", "4", true)];
    for row in [
        r#"{"conversations": [{"from": "system", "value": "S"}, {"from": "human", "value": "Q\n\nC", "weight": null}, {"from": "gpt", "value": "4", "weight": 1.0}]}"#,
        r#"{"system": "S", "conversations": [{"from": "human", "value": "Q\n\nC"}, {"from": "gpt", "value": "4"}], "tools": "[]"}"#,
        r#"{"system": "S", "messages": "[{\"role\": \"user\", \"content\": \"Q\\n\\nC\"}, {\"role\": \"assistant\", \"content\": \"4\"}]"}"#,
        r#"{"system": "S", "instruction": "Q", "input": "C", "output": 4, "history": [], "images": null}"#,
        r#"{"system": "S", "instruction": "Q", "context": "C", "response": "4"}"#,
        r#"{"System_Prompt": "S", " Question": "Q\n\nC", "Response": "4", "label": "TRUE"}"#,
        r#"{"system": "S", "messages": [{"role": "user", "content": [{"type": "text", "value": "Q\n\nC"}], "loss_weight": 0.0}, {"role": "assistant", "content": [{"type": "text", "value": "4"}], "loss_weight": 1.0}]}"#,
        r#"{"system": "S", "instruction": "Q", "question": "C", "answer": "4"}"#,
        r#"{"system": "S", "instruction": "Q", "query": "C", "output": "4"}"#,
        r#"{"system": "S", "input": "Q\n\nC", "output": "4"}"#,
        r#"{"prompt": [{"role": "system", "content": "S"}, {"role": "user", "content": "Q\n\nC"}], "completion": [{"role": "assistant", "content": "4"}], "label": true}"#,
    ] {
        let (uploaded, report) = prepared(row, &Options::default()).unwrap();
        assert_eq!(
            (json!(report.example), report.ignored),
            (json!({"messages": said}), vec![]),
            "{row}"
        );
        let first_release = json!({"messages": [
            {"role": "system", "content": "S"}, {"role": "user", "content": "Q\n\nC"}, {"role": "assistant", "content": "4"},
        ]});
        assert_eq!(uploaded, format!("{first_release}\n"));
    }
}

#[test]
fn a_file_is_converted_only_if_the_first_release_would_misread_it() {
    let original = ROWS.join("\r\n");
    let (uploaded, report) = prepared(&original, &Options::default()).unwrap();
    assert_eq!((uploaded, report.ignored), (original, vec!["id".into(), "text".into()]));
    let chat = |more: &str| {
        format!(
            r#"{{"messages": [{{"role": "user", "content": "Q"}}, {{"role": "assistant", "content": "A", {more}}}, {{"role": "assistant", "content": "B"}}]}}"#
        )
    };
    for row in [
        r#"{"instruction": "Q", "output": "A", "Input": "C"}"#.into(),
        r#"{"instruction": "Q", "output": "A", "history": [["q", "a"]]}"#.into(),
        r#"{"instruction": "Q", "output": "A", "reasoning": "R"}"#.into(),
        r#"{"text": "T", "title": "cut \ud83d"}"#.into(),
        chat(r#""score": 1e999"#),
        chat(r#""reasoning_content": "R""#),
        chat(r#""train": false"#),
        chat(r#""weight": false"#),
    ] {
        assert_ne!(prepared(&row, &Options::default()).unwrap().0, row);
    }
}

#[test]
fn earlier_answers_are_learned_where_their_form_says_so() {
    let chat = |learned| {
        let earlier = [turn("user", "q", false), turn("assistant", "a", learned)];
        let last = [turn("user", "Q", false), turn("assistant", "A", true)];
        json!({"messages": ([earlier, last].concat())})
    };
    assert_eq!(
        sample(r#"{"instruction": "Q", "output": "A", "history": [["q", "a"]]}"#),
        chat(true)
    );
    for row in [
        r#"{"prompt": [{"role": "user", "content": "q"}, {"role": "assistant", "content": "a"}, {"role": "user", "content": "Q"}], "completion": "A"}"#,
        r#"{"conversations": [{"from": "human", "value": "q", "train": false}, {"from": "gpt", "value": "a", "train": false}, {"from": "human", "value": "Q"}, {"from": "gpt", "value": "A"}]}"#,
    ] {
        assert_eq!(sample(row), chat(false));
    }
}

#[test]
fn reasoning_comes_before_its_answer() {
    let said = [turn("user", "Q", false), turn("assistant", "<think>\nR\n</think>\n\nA", true)];
    let chat = |answer: &str| {
        format!(
            r#"{{"messages": [{{"role": "user", "content": "Q"}}, {{"role": "assistant", {answer}}}]}}"#
        )
    };
    for row in [
        chat(r#""content": "A", "reasoning_content": "R""#),
        chat(r#""content": "A", "thinking": "R\n", "reasoning": null"#),
        chat(
            r#""content": [{"type": "thinking", "thinking": "R"}, {"type": "text", "text": "A"}]"#,
        ),
        r#"{"question": "Q", "reasoning": "R", "answer": "A"}"#.into(),
    ] {
        assert_eq!(sample(&row), json!({"messages": said}), "{row}");
    }
}

#[test]
fn tool_calls_read_alike_in_each_form_and_keep_their_order_of_keys() {
    let mut call = turn("assistant", "", true);
    call["tool_calls"] = json!([{"name": "f", "arguments": r#"{"z":"a \" b","a":1}"#}]);
    let expected = json!({
        "messages": [turn("user", "Q", false), call, turn("tool", r#"{"t":9}"#, false), turn("assistant", "A", true)],
        "tools": r#"[{"type":"function","function":{"name":"f","description":"d"}}]"#,
    });
    let (function, arguments) =
        (r#"{"name": "f", "description": "d"}"#, r#"{"z": "a \" b", "a": 1}"#);
    let chat = |call: String, result: &str, tools: String| {
        format!(
            r#"{{"messages": [{{"role": "user", "content": "Q"}}, {call}, {result}, {{"role": "assistant", "content": "A"}}], {tools}}}"#
        )
    };
    let (quoted, result) = (json!(arguments), r#"{"role": "tool", "content": "{\"t\":9}"}"#);
    let tools = format!(r#""tools": [{{"type": "function", "function": {function}}}]"#);
    let calling = |arguments: &str| {
        format!(
            r#"{{"role": "assistant", "content": null, "tool_calls": [{{"type": "function", "function": {{"name": "f", "arguments": {arguments}}}}}]}}"#
        )
    };
    for row in [
        chat(calling(&quoted.to_string()), result, tools.clone()),
        chat(
            format!(r#"{{"role": "assistant", "content": [{{"type": "tool_call", "value": {{"name": "f", "arguments": {quoted}}}}}]}}"#),
            r#"{"role": "tool", "content": [{"type": "text", "value": "{\"t\":9}"}]}"#,
            tools.clone(),
        ),
        chat(calling(arguments), r#"{"role": "tool", "content": {"t": 9}}"#, tools),
        chat(
            format!(r#"{{"role": "assistant", "function_call": {{"name": "f", "arguments": {quoted}}}}}"#),
            &result.replace("tool", "function"),
            format!(r#""functions": [{function}]"#),
        ),
        chat(
            json!({"from": "function_call", "value": format!(r#"{{"name": "f", "arguments": {arguments}}}"#)}).to_string(),
            &result.replace("tool", "observation"),
            format!(r#""tools": {}"#, json!(format!("[{function}]"))),
        ),
        chat(
            json!({"from": "function_call", "value": format!("<tool_call>\n{{\"name\": \"f\", \"arguments\": {arguments}}}\n</tool_call>")}).to_string(),
            result,
            format!(r#""tools": [{function}]"#),
        ),
    ] {
        assert_eq!(sample(&row), expected, "{row}");
        assert!(read(row.as_bytes(), drop).unwrap_err().to_string().contains("tool calls"));
    }
}

#[test]
fn a_key_that_changes_what_is_learned_is_refused_by_name_unless_it_is_ignored() {
    let (chat, plain) =
        (r#""instruction": "Q", "output": "A""#, r#""prompt": "Q", "completion": "A""#);
    for (form, key, value) in [
        (chat, "label", "false"),
        (plain, "label", "0"),
        (chat, "Label", "\"incorrect\""),
        (chat, "kto_tag", "false"),
        (chat, "weight", "0.5"),
        (r#""text": "T""#, "label", "1"),
        (chat, "rejected", "\"B\""),
        (chat, "images", "[\"kite.png\"]"),
        (chat, "choices", "[\"A\", \"B\"]"),
        (chat, "chat_template_kwargs", "{\"enable_thinking\": false}"),
        (plain, "system", "\"S\""),
        (plain, "input", "\"C\""),
        (plain, "context", "\"C\""),
        (plain, "history", "[[\"q\", \"a\"]]"),
    ] {
        let (row, mut options) = (format!(r#"{{{form}, "{key}": {value}}}"#), Options::default());
        let refusal = check(row.as_bytes()).unwrap_err().to_string();
        assert!(refusal.starts_with(&format!("line 1: `{}` ", key.to_lowercase())), "{refusal}");
        options.ignore.push(key.into());
        assert_eq!(prepared(&row, &options).unwrap().1.ignored, [key]);
    }
    for (message, cause) in [
        (r#""role": "user", "content": [{"type": "image"}]"#, "a picture"),
        (r#""role": "user", "content": [{"type": "image", "text": ""}]"#, "a picture"),
        (r#""role": "tool", "content": [{"type": "image_url", "image_url": {}}]"#, "a picture"),
        (r#""role": "user", "content": "Q", "train": true"#, "only the assistant"),
        (r#""role": "assistant", "content": "A", "weight": 0.5"#, "`weight` of 0 or 1"),
        (r#""role": "assistant", "content": "A", "train_detail": [{}]"#, "`train_detail`"),
        (r#""role": "assistant", "content": "A", "label": false"#, "`label`"),
        (r#""role": "user", "content": "Q", "videos": ["a.mp4"]"#, "`videos`"),
        (r#""role": "user", "content": [{"text": "Q", "image": "a.png"}]"#, "`image`"),
        (r#""role": "assistant", "content": [{"text": "A", "train": false}]"#, "`train`"),
        (
            r#""role": "assistant", "tool_calls": [{"name": "f", "args": {}, "weight": 0}]"#,
            "`weight`",
        ),
        (
            r#""role": "assistant", "tool_calls": [{"name": "f", "params": {"a": 1}}]"#,
            "`arguments`",
        ),
    ] {
        let refusal = check(format!(r#"{{"messages": [{{{message}}}]}}"#).as_bytes()).unwrap_err();
        assert!(refusal.to_string().contains(cause), "{refusal}");
    }
}

#[test]
fn what_is_left_of_a_part_or_a_call_is_listed() {
    let row = r#"{"messages": [{"role": "user", "content": [{"type": "text", "text": "Q", "lang": "en"}]}, {"role": "assistant", "tool_calls": [{"index": 0, "type": "function", "function": {"name": "f"}}, {"function": {"name": "g", "arguments": "{}", "note": "N"}}]}]}"#;
    let ignored = prepared(row, &Options::default()).unwrap().1.ignored;
    assert_eq!(ignored, ["content[].lang", "tool_calls[].index", "tool_calls[].note"]);
}

#[test]
fn the_better_answer_of_a_preference_row_can_be_mapped() {
    let (asked, answered) =
        (r#"{"role": "user", "content": "Q"}"#, r#"{"role": "assistant", "content": "A"}"#);
    for (key, prompt, chosen) in [
        ("output", r#""Q""#.into(), r#""A""#.into()),
        ("completion", format!("[{asked}]"), format!("[{answered}]")),
        ("messages", r#""Q""#.into(), format!("[{asked}, {answered}]")),
    ] {
        let (columns, ignore) = (vec![(key.into(), "chosen".into())], vec!["rejected".into()]);
        let row = format!(r#"{{"prompt": {prompt}, "chosen": {chosen}, "rejected": "B"}}"#);
        let report = prepared(&row, &Options { columns, ignore, ..Options::default() }).unwrap().1;
        let said = [turn("user", "Q", false), turn("assistant", "A", true)];
        assert_eq!(json!(report.example), json!({"messages": said}));
    }
}

#[test]
fn all_bad_rows_are_reported_by_cause_and_are_skipped_only_on_request() {
    let row = |number: usize| match number {
        3 => r#"{"instruction": "Q", "output": ""}"#.into(),
        _ => format!(r#"{{"instruction": "Q", "output": "A", "label": {}}}"#, number % 2),
    };
    let (text, mut options) =
        ((1..=100).map(row).collect::<Vec<_>>().join("\n"), Options::default());
    let refusal = prepared(&text, &options).unwrap_err();
    assert!(refusal.starts_with("51 rows are bad\n  lines 2, 4, 6, "), "{refusal}");
    assert!(refusal.contains(", 40 and 30 more: `label` marks"), "{refusal}");
    assert!(refusal.ends_with("\n  line 3: `output` is empty"), "{refusal}");

    options.skip_bad_rows = true;
    let (uploaded, report) = prepared(&text, &options).unwrap();
    assert_eq!((uploaded.lines().count(), report.skipped.count), (49, 51));
    assert!(prepared(&row(2), &options).unwrap_err().starts_with("line 1: `label`"));
    let unlike: String = (0..30).map(|spaces| format!("{{{}x\n", " ".repeat(spaces))).collect();
    assert!(prepared(&unlike, &options).unwrap_err().ends_with("and 10 more, for other causes"));
}

#[test]
fn mapped_columns_decide_the_form_and_what_they_displace_is_listed() {
    let mapping = |pairs: &[(&str, &str)]| Options {
        columns: pairs.iter().map(|(key, column)| (key.to_string(), column.to_string())).collect(),
        ..Options::default()
    };
    let row = r#"{"Frage": "Q", "chosen": "A", "output": "B", "messages": [1]}"#;
    let options = mapping(&[("instruction", "Frage"), ("output", "chosen")]);
    let report = prepared(row, &options).unwrap().1;
    let said = [turn("user", "Q", false), turn("assistant", "A", true)];
    assert_eq!(json!(report.example), json!({"messages": said}));
    assert_eq!(report.ignored, ["messages", "output"]);
    for (pairs, cause) in [
        (&[("text", "body")][..], "no column `body`. It has `chosen`, `frage`"),
        (&[("Frage", "instruction")], "KEY=COLUMN, and `Frage` is not one of messages"),
        (&[("text", "Frage"), ("text", "output")], "given twice"),
        (&[("instruction", "Frage"), ("answer", "chosen")], "mapped to `answer`, which"),
    ] {
        let refusal = prepared(row, &mapping(pairs)).unwrap_err();
        assert!(refusal.contains(cause), "{refusal}");
    }
}
