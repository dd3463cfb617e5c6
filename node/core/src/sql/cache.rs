//! Keeps recent queries parsed. An app has few, and runs them over and over.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use super::Query;
use crate::Result;

const CACHED_QUERIES: usize = 128;
const CACHED_SQL_BYTES: usize = 2048;

thread_local! {
    static CACHE: RefCell<HashMap<String, Rc<Query>>> = RefCell::default();
}

pub(crate) fn parse(sql: &str) -> Result<Rc<Query>> {
    CACHE.with_borrow_mut(|cache| {
        if let Some(query) = cache.get(sql) {
            return Ok(query.clone());
        }
        let query = Rc::new(Query::parse(sql)?);
        if sql.len() <= CACHED_SQL_BYTES {
            if cache.len() == CACHED_QUERIES {
                cache.clear();
            }
            cache.insert(sql.into(), query.clone());
        }
        Ok(query)
    })
}
