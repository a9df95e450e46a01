//! Describes the table and columns that the relay is configured to read (`Layout`), and matches them against the
//! columns that the database really has (`Shape`).
//!
//! A column's *role* is its name in the layout, such as `id` or `payload`. The *rejected table* is `<table>_rejected`,
//! to which the relay moves the rows that can never be published.

use std::str::FromStr;

use anyhow::anyhow;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Engine {
    #[value(alias = "postgresql")]
    Postgres,
    #[value(alias = "mariadb")]
    Mysql,
    Sqlite,
}

impl Engine {
    /// Quotes one SQL identifier.
    pub fn quote(self, name: &str) -> String {
        // SQLite gets backticks, because it reads an unknown name in double quotes as a string literal.
        let quote = if self == Self::Postgres { "\"" } else { "`" };
        format!("{quote}{}{quote}", name.replace(quote, &quote.repeat(2)))
    }
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Columns {
    /// The arguments of outbox.publish()
    Outboxd,
    /// Those of Debezium's outbox event router
    Debezium,
}

impl Columns {
    /// Returns the roles for which the table must have a column. The first is always `id`.
    pub fn required(self) -> &'static [&'static str] {
        match self {
            Self::Outboxd => &["id", "type", "data", "subject", "source", "extensions", "occurred_at", "deliver_after"],
            Self::Debezium => &["id", "aggregatetype", "aggregateid", "type", "payload"],
        }
    }

    /// Returns the roles that are read only if the table has a column for them.
    pub fn optional(self) -> &'static [&'static str] {
        match self {
            Self::Outboxd => &[],
            Self::Debezium => &["timestamp", "tracingspancontext"],
        }
    }
}

/// Returns whether the column with this role holds a timestamp.
pub fn is_time(role: &str) -> bool {
    matches!(role, "occurred_at" | "deliver_after" | "timestamp")
}

/// Returns whether the column with this role holds the event's data.
pub fn is_data(role: &str) -> bool {
    matches!(role, "data" | "payload")
}

/// A column name or a table name, optionally as `schema.table`. Parsing restricts its characters so that it is safe to
/// put in SQL, and its length so that `_rejected` can be appended within PostgreSQL's limit of 63 bytes.
#[derive(Clone, PartialEq)]
pub struct Identifier(String);

impl FromStr for Identifier {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_name = |part: &str| {
            (1..=54).contains(&part.len()) && part.chars().all(|c| c.is_alphanumeric() || "_-$".contains(c))
        };
        (text.splitn(2, '.').all(is_name))
            .then(|| Self(text.to_owned()))
            .ok_or("write a name of at most 54 letters, digits and underscores, such as outbox_events or app.outbox")
    }
}

impl Identifier {
    pub fn quoted(&self, engine: Engine) -> String {
        self.0.split('.').map(|part| engine.quote(part)).collect::<Vec<_>>().join(".")
    }

    /// The schema, if one is given, and the table's own name.
    pub fn parts(&self) -> (Option<&str>, &str) {
        self.0.split_once('.').map_or((None, &self.0), |(schema, name)| (Some(schema), name))
    }

    /// Returns the name in lower case, which is how PostgreSQL reads a name that is not quoted.
    pub fn folded(&self) -> Self {
        Self(self.0.to_ascii_lowercase())
    }

    pub fn with_suffix(&self, suffix: &str) -> Self {
        Self(format!("{}{suffix}", self.0))
    }

    /// Returns the name of this table's rejected table.
    pub fn rejected(&self) -> Self {
        self.with_suffix("_rejected")
    }
}

/// The relay's `--table`, `--columns` and `--order-by` flags.
#[derive(Clone)]
pub struct Layout {
    pub table: Identifier,
    pub columns: Columns,
    pub order_by: Option<Identifier>,
}

/// A column as the database describes it. Its type is in lower case.
pub struct Column {
    pub name: String,
    pub type_: String,
}

/// A column that the relay reads.
pub struct Field {
    /// The column's name in the layout.
    pub role: &'static str,
    /// The column's name in the table, quoted for use in SQL.
    pub sql: String,
    pub type_: String,
    /// Whether the rejected table has this column too, so that its value is copied when a row is set aside.
    pub is_copied: bool,
}

/// The result of matching a `Layout` against the table's actual columns.
pub struct Shape {
    /// The columns to read. The first is always `id`.
    pub fields: Vec<Field>,
    /// The quoted column to sort by. With `None`, each engine's driver uses its own default order.
    pub order_by: Option<String>,
    pub warnings: Vec<String>,
}

impl Layout {
    /// Matches the layout against the columns of the outbox table and of the rejected table, and fails if a required
    /// column is missing. An empty list means that the table does not exist. Names are compared without regard to
    /// letter case, but an exact match is preferred.
    pub fn fit(&self, engine: Engine, columns: &[Column], rejected: &[Column]) -> anyhow::Result<Shape> {
        fn find<'a>(columns: &'a [Column], name: &str) -> Option<&'a Column> {
            let exact = columns.iter().find(|column| column.name == name);
            exact.or_else(|| columns.iter().find(|column| column.name.eq_ignore_ascii_case(name)))
        }
        let require = |table: &Identifier, columns: &[Column], name: &str| {
            let problem =
                if columns.is_empty() { "does not exist".to_owned() } else { format!("has no column {name}") };
            let advice = "check --table and --columns, or make the tables with --print-schema";
            find(columns, name)
                .map(|column| engine.quote(&column.name))
                .ok_or_else(|| anyhow!("{} {problem}; {advice}", table.0))
        };
        let required = self.columns.required().iter().copied();
        required.clone().try_for_each(|name| require(&self.table, columns, name).map(drop))?;
        required
            .clone()
            .chain(["reason"])
            .try_for_each(|name| require(&self.table.rejected(), rejected, name).map(drop))?;

        let field = |role: &'static str| {
            let (column, is_copied) = (find(columns, role)?, find(rejected, role).is_some());
            Some(Field { role, sql: engine.quote(&column.name), type_: column.type_.clone(), is_copied })
        };
        let fields: Vec<Field> = required.chain(self.columns.optional().iter().copied()).filter_map(field).collect();
        let order_by = match (&self.order_by, self.columns) {
            // An unknown name is used as given, since it may be a system column such as `rowid`, which the database
            // does not list.
            (Some(Identifier(name)), _) => Some(require(&self.table, columns, name).unwrap_or(engine.quote(name))),
            (None, Columns::Outboxd) => Some(require(&self.table, columns, "seq")?),
            (None, Columns::Debezium) => None,
        };
        let is_used = |sql: &String| fields.iter().any(|field| field.sql == *sql) || order_by.as_ref() == Some(sql);
        let unused: Vec<String> =
            columns.iter().map(|column| engine.quote(&column.name)).filter(|sql| !is_used(sql)).collect();
        let warning = (!unused.is_empty())
            .then(|| format!("these columns are not published, and go with each row: {}", unused.join(", ")));
        Ok(Shape { fields, order_by, warnings: warning.into_iter().collect() })
    }
}

impl Shape {
    pub fn id(&self) -> &Field {
        &self.fields[0]
    }

    /// Returns whether the `id` column has a numeric type. Such ids usually come from a counter, so unlike UUIDs they
    /// are not unique: other tables use the same numbers, and this table may reuse one. Rows then need an `Origin`.
    pub fn has_numeric_ids(&self) -> bool {
        ["int", "numeric", "decimal"].iter().any(|word| self.id().type_.contains(word))
    }

    /// Builds a comma-separated SQL list, with the expression that `expression` returns for each field.
    pub fn sql_list(&self, expression: impl Fn(&Field) -> String) -> String {
        self.fields.iter().map(expression).collect::<Vec<_>>().join(", ")
    }

    /// Returns two comma-separated SQL lists for inserting a row into the rejected table: the column names, and the
    /// expression that `value` returns for each of those columns.
    pub fn rejected_insert_lists(&self, engine: Engine, value: impl Fn(&Field) -> String) -> (String, String) {
        let copied = self.fields.iter().filter(|field| field.is_copied);
        let (names, values): (Vec<String>, Vec<String>) =
            copied.map(|field| (engine.quote(field.role), value(field))).unzip();
        (names.join(", "), values.join(", "))
    }
}
