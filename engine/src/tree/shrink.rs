//! Removing slots, and merging the nodes that this leaves sparse.

use matchpoint_vlsn::FileNumber;

use super::{Body, Child, Leaf, Page, Position, SlotEdit, Tree, TreeWriter, unless_damaged};
use crate::common::fault::Result;
use crate::tree::utilization::Utilization;

impl Tree {
    /// If it meets damage, no slot has changed.
    pub fn remove(&mut self, position: Position) -> Result<()> {
        let mut was_there = false;
        self.change_leaf(position, |leaf, utilization| was_there = leaf.remove(position, utilization))?;
        if was_there {
            self.writer.journal.note(position, SlotEdit::Removed);
        }
        Ok(())
    }

    /// Has the nodes on the way to `position` logged anew, with no base in a file that `is_victim`.
    pub fn rewrite(&mut self, position: Position, is_victim: impl Fn(FileNumber) -> bool) -> Result<()> {
        self.change_leaf(position, |leaf, utilization| {
            if leaf.base().is_some_and(|base| is_victim(base.lsn.file())) {
                leaf.drop_base(utilization);
            }
        })
    }

    fn change_leaf(
        &mut self,
        position: Position,
        change: impl FnOnce(&mut Leaf, &mut Utilization),
    ) -> Result<()> {
        self.writer.change_leaf(&mut self.root, position, change)?;
        while let Child::Dirty(root) = &self.root
            && let Body::Branch(page) = &root.body
            && page.len() == 1
        {
            self.writer.discard(root);
            self.root = page.item(0).clone();
        }
        self.evict_excess(position)
    }
}

impl TreeWriter {
    /// Returns whether `child` is left sparse.
    fn change_leaf(
        &mut self,
        child: &mut Child,
        position: Position,
        change: impl FnOnce(&mut Leaf, &mut Utilization),
    ) -> Result<bool> {
        self.modify(child, |writer, body| match body {
            Body::Leaf(leaf) => {
                change(leaf, &mut writer.utilization);
                Ok(leaf.page.is_sparse(writer.max_slots))
            }
            Body::Branch(page) => {
                let index = page.child_for(position);
                if writer.change_leaf(page.item_mut(index), position, change)? && page.len() > 1 {
                    writer.merge(page, index.min(page.len() - 2))?;
                }
                Ok(page.is_sparse(writer.max_slots))
            }
        })
    }

    /// Merges the child after `lower` into it, and splits the result evenly if it is too large.
    ///
    /// The upper child always goes into the lower, so a branch's first slot keeps the position that its
    /// parent has for it. If either is damaged, both stay as they are.
    fn merge(&mut self, page: &mut Page<Child>, lower: usize) -> Result<()> {
        for index in [lower, lower + 1] {
            if unless_damaged(self.modify(page.item_mut(index), |_, _| Ok(())))?.is_none() {
                return Ok(());
            }
        }
        let mut upper = page.remove(lower + 1);
        let absorbed =
            self.modify(&mut upper, |_, body| Ok(std::mem::replace(body, Body::Leaf(Leaf::default()))))?;
        let Child::Dirty(shell) = upper else { unreachable!("it was just made dirty") };
        self.discard(&shell);

        let excess = self.modify(page.item_mut(lower), |writer, body| {
            Ok(match (body, absorbed) {
                (Body::Leaf(leaf), Body::Leaf(mut upper)) => {
                    leaf.drop_base(&mut writer.utilization);
                    upper.drop_base(&mut writer.utilization);
                    leaf.page.append(upper.page);
                    leaf.page.split_if_full(writer.max_slots, 0).map(Leaf::new).map(Body::Leaf)
                }
                (Body::Branch(page), Body::Branch(upper)) => {
                    page.append(upper);
                    page.split_if_full(writer.max_slots, 0).map(Body::Branch)
                }
                _ => unreachable!("all leaves are at one depth"),
            })
        })?;
        if let Some(upper) = excess.map(|body| self.new_dirty(body)) {
            page.insert(lower + 1, upper.first_position(), Child::Dirty(upper.clone()));
        }
        Ok(())
    }
}
