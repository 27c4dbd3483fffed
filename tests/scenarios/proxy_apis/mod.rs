//! The proxy's APIs and its door, in this process, on a market that plays a script.

mod access;
mod answers;
mod command;
mod endings;
mod messages;
mod models;
mod responses;
mod scripted;
mod slow;
mod stored;
mod wire;
