//! A tab as rows, so that a request writes its own ticket and not all the others.

use std::{collections::BTreeMap, mem, sync::Arc};

use infertab_protocol::ChatId;
use rusqlite::Connection;

use super::sql::{Result, Sql, damaged};
use crate::{
    store::{StoreError, Tab},
    ticket::Ticket,
};

/// What the journal has of a tab, or will have once its queue is written.
#[derive(Default)]
pub(super) struct Stored {
    /// `None` if the next write must replace whatever is there.
    pub(super) stamp: Option<i64>,
    tickets: BTreeMap<ChatId, (i64, Ticket)>,
    last_number: i64,
}

/// One write of a tab.
pub(super) struct Change {
    key: Arc<str>,
    stamp: i64,
    head: String,
    replaces: bool,
    /// By number. `None` deletes one.
    tickets: Vec<(i64, Option<String>)>,
}

pub(super) fn stamp(db: &Connection, key: &str) -> Result<Option<i64>> {
    Ok(db.maybe("SELECT stamp FROM tabs WHERE key = ?", [key])?.map(|(stamp,)| stamp))
}

/// The caller holds the tab's lock, so nobody writes between the two statements.
pub(super) fn load(db: &Connection, key: &str) -> Result<(Tab, Stored)> {
    let row = db.maybe("SELECT id, stamp, head FROM tabs WHERE key = ?", [key])?;
    let Some((id, stamp, head)): Option<(i64, _, String)> = row else {
        return Ok(Default::default());
    };
    let mut tab: Tab = serde_json::from_str(&head).map_err(damaged)?;
    let mut stored = Stored { stamp: Some(stamp), ..Stored::default() };
    let all = "SELECT number, ticket FROM tickets WHERE tab = ? ORDER BY number";
    for (number, json) in db.all::<(i64, String)>(all, [id])? {
        let (id, ticket): (ChatId, Ticket) = serde_json::from_str(&json).map_err(damaged)?;
        tab.tickets.insert(id, ticket.clone());
        stored.tickets.insert(id, (number, ticket));
        stored.last_number = number;
    }
    Ok((tab, stored))
}

impl Stored {
    /// What it takes to store `tab`, which counts as stored from here on.
    pub(super) fn advance(
        &mut self,
        key: Arc<str>,
        tab: &mut Tab,
        stamp: i64,
    ) -> Result<Change, StoreError> {
        let all = mem::take(&mut tab.tickets);
        let head = tab.to_json();
        tab.tickets = all;

        // Both are in the order of their ids.
        let (mut old, mut gone, mut changed) = (self.tickets.iter().peekable(), vec![], vec![]);
        for (id, ticket) in &tab.tickets {
            while let Some((earlier, _)) = old.next_if(|(other, _)| *other < id) {
                gone.push(*earlier);
            }
            let same = old.next_if(|(other, _)| *other == id).map(|(_, same)| same);
            if same.is_none_or(|(_, same)| same != ticket) {
                let json = serde_json::to_string(&(id, ticket));
                let json = json.map_err(|error| StoreError(error.to_string()))?;
                changed.push((*id, ticket, same.map(|(number, _)| *number), json));
            }
        }
        gone.extend(old.map(|(id, _)| *id));

        let (head, replaces) = (head?, self.stamp.replace(stamp).is_none());
        let removed = gone.iter().filter_map(|id| self.tickets.remove(id));
        let mut tickets: Vec<_> = removed.map(|(number, _)| (number, None)).collect();
        for (id, ticket, number, json) in changed {
            self.last_number += i64::from(number.is_none());
            let number = number.unwrap_or(self.last_number);
            self.tickets.insert(id, (number, ticket.clone()));
            tickets.push((number, Some(json)));
        }
        Ok(Change { key, stamp, head, replaces, tickets })
    }
}

impl Change {
    pub(super) fn is_whole(&self) -> bool {
        self.replaces
    }

    pub(super) fn write(self, db: &Connection) -> Result<()> {
        let (key, Self { stamp, head, .. }) = (&*self.key, &self);
        let id = match db.maybe("SELECT id FROM tabs WHERE key = ?", [key])? {
            Some((id,)) => {
                db.run("UPDATE tabs SET stamp = ?, head = ? WHERE id = ?", (stamp, head, id))?;
                id
            }
            None => {
                db.run("INSERT INTO tabs (key, stamp, head) VALUES (?, ?, ?)", (key, stamp, head))?;
                db.last_insert_rowid()
            }
        };
        if self.replaces {
            db.run("DELETE FROM tickets WHERE tab = ?", [id])?;
        }
        for (number, ticket) in self.tickets {
            match ticket {
                Some(json) => db.run("REPLACE INTO tickets VALUES (?, ?, ?)", (id, number, json)),
                None => db.run("DELETE FROM tickets WHERE tab = ? AND number = ?", (id, number)),
            }?;
        }
        Ok(())
    }
}
