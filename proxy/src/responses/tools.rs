//! Every tool that the app runs itself, as a plain function.

use std::collections::{HashMap, HashSet};

use serde_json::json;

use crate::{
    Options,
    refusal::Refusal,
    translate::{ChatRequest, Fields, Function, raw},
};

/// The one parameter of the function that stands for a custom tool.
pub(super) const INPUT: &str = "input";
/// The function that stands for an app's search among its own tools.
pub(super) const SEARCH: &str = "tool_search";
/// Each member's name repeats it.
const LONGEST_NAMESPACE: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Function,
    Custom,
    Search,
}

/// A tool as the app knows it.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Tool {
    pub(super) kind: Kind,
    pub(super) namespace: Option<String>,
    pub(super) name: String,
}

/// The tools, by the names that the model knows.
#[derive(Default)]
pub(super) struct Tools(HashMap<String, Tool>);

fn flat_name(namespace: Option<&str>, name: &str) -> String {
    namespace.map_or_else(|| name.into(), |namespace| format!("{namespace}__{name}"))
}

/// The model's name for the tool that a call or a choice names.
pub(super) fn named_by(fields: &mut Fields) -> Result<String, Refusal> {
    Ok(flat_name(fields.get::<String>("namespace")?.as_deref(), &fields.need::<String>("name")?))
}

impl Tools {
    /// Offers the model the `tools` of a request or of an item. Returns their names.
    pub(super) fn offer(
        &mut self,
        chat: &mut ChatRequest,
        holder: &mut Fields,
        options: &Options,
    ) -> Result<Vec<String>, Refusal> {
        let (mut names, mut hosted) = (Vec::new(), Vec::new());
        for mut tool in holder.list("tools")? {
            let kind: String = tool.need("type")?;
            let runs_in_app = tool.get::<String>("execution")?.is_some_and(|side| side == "client");
            match &*kind {
                "function" | "custom" => names.push(self.add(chat, &kind, tool, None)?),
                SEARCH if runs_in_app => names.push(self.add(chat, &kind, tool, None)?),
                "namespace" => {
                    let name: String = tool.need("name")?;
                    if name.len() > LONGEST_NAMESPACE {
                        return Err(tool.invalid(
                            "name",
                            &format!("is longer than {LONGEST_NAMESPACE} bytes"),
                        ));
                    }
                    // Only the first member carries it, since every copy would be paid for.
                    let mut about: String = tool.get("description")?.unwrap_or_default();
                    for mut member in tool.list("tools")? {
                        let kind: String = member.need("type")?;
                        names.push(self.add(chat, &kind, member, Some((&name, &about)))?);
                        about.clear();
                    }
                }
                _ => hosted.push((kind, tool)),
            }
        }
        chat.leave_out(hosted, options).map(|()| names)
    }

    /// `namespace` is a name and a description.
    fn add(
        &mut self,
        chat: &mut ChatRequest,
        kind: &str,
        mut fields: Fields,
        namespace: Option<(&str, &str)>,
    ) -> Result<String, Refusal> {
        let (kind, name) = match kind {
            "function" => (Kind::Function, fields.need("name")?),
            "custom" => (Kind::Custom, fields.need("name")?),
            SEARCH => (Kind::Search, SEARCH.into()),
            _ => return Err(fields.unsupported_type(kind)),
        };
        let tool = Tool { kind, namespace: namespace.map(|(name, _)| name.into()), name };
        let flat = flat_name(tool.namespace.as_deref(), &tool.name);
        let mut function = Function::read(&mut fields, flat.clone(), "parameters")?;
        if let Some((_, about)) = namespace {
            function.description = format!("{about}\n\n{}", function.description).trim().into();
        }
        if kind == Kind::Custom {
            take_free_text(&mut function, &mut fields)?;
        }
        if self.0.insert(flat.clone(), tool.clone()).is_some_and(|other| other != tool) {
            return Err(fields.invalid("name", "is that of another tool"));
        }
        chat.tools.insert(flat.clone(), function);
        Ok(flat)
    }

    /// The tool that the model called. It may have left out the namespace, or made the name up.
    pub(super) fn called(&self, name: &str) -> Tool {
        let mut alike = self.0.values().filter(|tool| tool.name == name);
        let only = alike.next().filter(|_| alike.next().is_none());
        let unknown = || Tool { kind: Kind::Function, namespace: None, name: name.into() };
        self.0.get(name).or(only).cloned().unwrap_or_else(unknown)
    }
}

fn take_free_text(function: &mut Function, tool: &mut Fields) -> Result<(), Refusal> {
    let mut about = "The tool's whole input, as plain text.".to_owned();
    if let Some(mut format) = tool.object("format")?
        && format.need::<String>("type")? == "grammar"
    {
        let (syntax, grammar): (String, String) =
            (format.need("syntax")?, format.need("definition")?);
        about += &format!(" It must match this {syntax} grammar:\n{grammar}");
        // The model reads it, but no engine enforces it within a call.
        tool.ignore("format");
    }
    let properties = json!({INPUT: {"type": "string", "description": about}});
    function.parameters =
        raw(&json!({"type": "object", "properties": properties, "required": [INPUT]}));
    Ok(())
}

pub(super) fn choose(chat: &mut ChatRequest, request: &mut Fields) -> Result<(), Refusal> {
    chat.parallel_calls = request.get("parallel_tool_calls")?.unwrap_or(true);
    let mode: String = if request.is_text("tool_choice") {
        request.need("tool_choice")?
    } else {
        let Some(mut choice) = request.object("tool_choice")? else { return Ok(()) };
        match &*choice.need::<String>("type")? {
            "function" | "custom" => {
                return named_by(&mut choice).and_then(|name| chat.force(&choice, &name));
            }
            "allowed_tools" => {
                let name = |mut tool: Fields| match &*tool.need::<String>("type")? {
                    "function" | "custom" => named_by(&mut tool),
                    kind => Err(tool.unsupported_type(kind)),
                };
                let allowed: HashSet<_> =
                    choice.list("tools")?.into_iter().map(name).collect::<Result<_, _>>()?;
                chat.tools.retain(|name, _| allowed.contains(name));
                choice.need("mode")?
            }
            kind => return Err(choice.unsupported_type(kind)),
        }
    };
    match &*mode {
        "required" if chat.tools.is_empty() => Err(request.invalid("tool_choice", "needs a tool")),
        "auto" | "none" | "required" => {
            chat.tool_choice = Some(json!(mode));
            Ok(())
        }
        _ => Err(request.invalid("tool_choice", "must be auto, none, required or a tool")),
    }
}
