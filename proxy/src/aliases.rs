use std::collections::BTreeMap;

/// Other names for models, for apps that have a name built in.
#[derive(Clone, Debug, Default)]
pub struct Aliases(BTreeMap<String, String>);

impl Aliases {
    /// Lets `name` stand for `model`. A name that ends in `*` stands for all that begin like it.
    pub fn add(&mut self, name: &str, model: &str) -> Result<(), &'static str> {
        let (name, model) = (name.trim(), model.trim());
        if name.is_empty() || model.is_empty() {
            return Err("an alias is a name and a model, as in gpt-4o=Qwen/Qwen3-32B");
        }
        if name.strip_suffix('*').unwrap_or(name).contains('*') {
            return Err("a `*` can only end an alias, as in claude-*=Qwen/Qwen3-32B");
        }
        match self.0.entry(name.into()).or_insert_with(|| model.into()) == model {
            true => Ok(()),
            false => Err("that name already stands for another model"),
        }
    }

    /// An alias comes before a model of its name, which any stranger could list.
    pub(crate) fn resolve<'a>(&'a self, name: &'a str) -> &'a str {
        let begins = |pattern: &str| pattern.strip_suffix('*').is_some_and(|s| name.starts_with(s));
        let patterns = self.0.iter().filter(|(pattern, _)| begins(pattern));
        let longest = patterns.max_by_key(|(pattern, _)| pattern.len()).map(|(_, model)| model);
        self.0.get(name).or(longest).map_or(name, String::as_str)
    }

    /// Those that are not patterns.
    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str).filter(|name| !name.ends_with('*'))
    }
}

#[test]
fn the_most_exact_alias_wins() {
    let mut aliases = Aliases::default();
    for (name, model) in [("claude-*", "a"), ("claude-haiku*", "b"), (" claude-haiku-4 ", "c")] {
        aliases.add(name, model).unwrap();
    }
    let names = ["claude-opus", "claude-haiku-3", "claude-haiku-4", "gpt"];
    assert_eq!(names.map(|name| aliases.resolve(name)), ["a", "b", "c", "gpt"]);
    for (name, model) in [("", "a"), ("a", " "), ("*-mini", "a"), ("claude-*", "other")] {
        assert!(aliases.add(name, model).is_err(), "{name}={model}");
    }
}
