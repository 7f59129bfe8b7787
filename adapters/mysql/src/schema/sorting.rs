//! Gives the rows of a table with no identity the same stored order in every region. InnoDB keeps them as they came.

use crate::catalog::{Table, quote};
use crate::connect::{Fault, Link};
use crate::values::Class;

/// Rows go by so many of their numbers and times, and then by their digests.
const COLUMNS_MAX: usize = 8;

/// Nobody else may be using the table. It is sorted whole or not at all.
pub async fn sort(link: &mut Link, table: &Table) -> Result<(), Fault> {
    let (name, digest) = (table.name.quoted(), table.image_digest("t"));
    let columns = Vec::from_iter(table.stored_columns().map(|column| quote(&column.name))).join(", ");
    let is_ordered =
        |class: &Class| matches!(class, Class::Integer | Class::Decimal | Class::Temporal | Class::Timestamp);
    let ordered = table.stored_columns().filter(|column| is_ordered(&column.class)).take(COLUMNS_MAX);
    let order = Vec::from_iter(ordered.map(|column| column.of("t")).chain([digest.clone()])).join(", ");
    let sum = format!("select count(*), sum(crc32({digest})) from {name} t");
    link.run(format!(
        "drop temporary table if exists rowhome.sorting;
        create temporary table rowhome.sorting engine = InnoDB select {columns} from {name}"
    ))
    .await?;
    let sorting = format!(
        "begin; {sum}; delete from {name};
        insert into {name} ({columns}) select {columns} from rowhome.sorting t order by {order}; {sum}"
    );
    let outcome = match link.sets(sorting).await.as_deref() {
        Ok([before, after]) if before == after => link.run("commit").await,
        Ok(_) => Err(Fault::unfit(format!("a value in {} would change while its rows are sorted", table.name))),
        Err(fault) => Err(fault.clone()),
    };
    link.run("rollback; drop temporary table rowhome.sorting").await.and(outcome)
}
