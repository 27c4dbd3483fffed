//! The numbered events in which an item opens, grows and closes.

use serde_json::{Value, json};

use crate::translate::event;

/// Where an item keeps its text, and what the events about that text are called.
struct Layout {
    /// The name of the events for its text, before `.delta` and `.done`.
    text_event: &'static str,
    text_field: &'static str,
    /// For an item with parts: the name of their events, their list, and the field for their index.
    part: Option<[&'static str; 3]>,
}

impl Layout {
    /// `item` must have its part, if it is of a kind that has one.
    fn of(item: &Value) -> Option<Self> {
        let content = Some(["content_part", "content", "content_index"]);
        let summary = Some(["reasoning_summary_part", "summary", "summary_index"]);
        let part = item["content"].get(0).or(item["summary"].get(0));
        let (text_event, text_field, part) = match part.unwrap_or(item)["type"].as_str()? {
            "output_text" => ("output_text", "text", content),
            "refusal" => ("refusal", "refusal", content),
            "reasoning_text" => ("reasoning_text", "text", content),
            "summary_text" => ("reasoning_summary_text", "text", summary),
            "function_call" => ("function_call_arguments", "arguments", None),
            "custom_tool_call" => ("custom_tool_call_input", "input", None),
            _ => return None,
        };
        Some(Self { text_event, text_field, part })
    }

    fn text<'a>(&self, item: &'a Value) -> &'a Value {
        &self.part.map_or(item, |[_, list, _]| &item[list][0])[self.text_field]
    }

    /// The fields that every event about the text has.
    fn place(&self, index: usize, item: &Value) -> Value {
        let mut fields = json!({"output_index": index, "item_id": item["id"]});
        if let Some([_, _, index_field]) = self.part {
            fields[index_field] = json!(0);
        }
        fields
    }
}

#[derive(Default)]
pub(super) struct Events {
    sent: u64,
}

impl Events {
    pub(super) fn next(&mut self, kind: &str, mut fields: Value) -> String {
        fields["sequence_number"] = json!(self.sent);
        self.sent += 1;
        event(kind, fields)
    }

    fn part(&mut self, stage: &str, index: usize, item: &Value) -> String {
        let Some(layout @ Layout { part: Some([name, list, _]), .. }) = Layout::of(item) else {
            return String::new();
        };
        let mut fields = layout.place(index, item);
        fields["part"] = item[list][0].clone();
        self.next(&format!("response.{name}.{stage}"), fields)
    }

    fn text(&mut self, stage: &str, index: usize, item: &Value) -> String {
        let Some(layout) = Layout::of(item) else { return String::new() };
        let mut fields = layout.place(index, item);
        fields[if stage == "delta" { stage } else { layout.text_field }] =
            layout.text(item).clone();
        match layout.text_event {
            "output_text" => fields["logprobs"] = json!([]),
            "function_call_arguments" if stage == "done" => fields["name"] = item["name"].clone(),
            _ => {}
        }
        self.next(&format!("response.{}.{stage}", layout.text_event), fields)
    }

    /// `bare` is the item without its part, and `blank` has the part without text.
    pub(super) fn open(&mut self, index: usize, bare: &Value, blank: &Value) -> String {
        self.next("response.output_item.added", json!({"output_index": index, "item": bare}))
            + &self.part("added", index, blank)
    }

    /// `item` holds only the new text.
    pub(super) fn grow(&mut self, index: usize, item: &Value) -> String {
        self.text("delta", index, item)
    }

    pub(super) fn close(&mut self, index: usize, item: &Value) -> String {
        self.text("done", index, item)
            + &self.part("done", index, item)
            + &self.next("response.output_item.done", json!({"output_index": index, "item": item}))
    }
}
