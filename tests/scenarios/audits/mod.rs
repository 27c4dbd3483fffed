//! Which model answered: statements, evidence, and replays on real engines.

mod cheats;
mod evidence;
mod lab;
mod real;
mod statements;
