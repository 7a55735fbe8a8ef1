//! Spreadsheets. Delimited text or a workbook becomes a [`Grid`] of cells, which holds either a
//! matrix or a table with a row for each link or site. Both can describe a topology or requests.

mod cables;
mod grid;
mod header;
mod layout;
mod matrix;
mod network_columns;
mod number;
mod requests;
mod sites;
mod table;
mod topology;
pub(crate) mod workbook;

pub(crate) use grid::Grid;
pub(crate) use layout::{find_delimiter, missing_header};
pub(crate) use requests::requests;
pub(crate) use topology::substrate;
