//! Where each path was last found in its list, so that booking it again takes no search.

use std::sync::Arc;

use crate::LinkId;

const COUNT: usize = 1 << 13;

/// By a hash of the path's address. A hint that is wrong costs only time.
#[derive(Clone, Debug)]
pub(crate) struct Hints(Box<[u8; COUNT]>);

impl Default for Hints {
    fn default() -> Self {
        Self(Box::new([0; COUNT]))
    }
}

impl Hints {
    /// The position of the one entry of `list` that `is_it` holds for, which is about `path`.
    #[inline]
    pub(crate) fn position<T>(
        &mut self,
        path: &Arc<[LinkId]>,
        list: &[T],
        is_it: impl Fn(&T) -> bool,
    ) -> Option<usize> {
        let hint = &mut self.0[Arc::as_ptr(path).addr() / 32 % COUNT];
        if list.get(usize::from(*hint)).is_some_and(&is_it) {
            return Some(usize::from(*hint));
        }
        list.iter().position(is_it).inspect(|&position| *hint = position as u8)
    }
}
