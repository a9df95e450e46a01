//! Which table and columns the relay is told to read, and how that fits what the database has.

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
    pub fn quote(self, name: &str) -> String {
        // SQLite would take an unknown name in double quotes for a string.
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
    /// The first is always `id`.
    pub fn required(self) -> &'static [&'static str] {
        match self {
            Self::Outboxd => &["id", "type", "data", "subject", "source", "extensions", "occurred_at", "deliver_after"],
            Self::Debezium => &["id", "aggregatetype", "aggregateid", "type", "payload"],
        }
    }

    pub fn optional(self) -> &'static [&'static str] {
        match self {
            Self::Outboxd => &[],
            Self::Debezium => &["timestamp", "tracingspancontext"],
        }
    }
}

pub fn is_time(role: &str) -> bool {
    matches!(role, "occurred_at" | "deliver_after" | "timestamp")
}

pub fn is_data(role: &str) -> bool {
    matches!(role, "data" | "payload")
}

/// The name of a column, or of a table after its schema, which is safe to put in SQL.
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

    /// As PostgreSQL reads it without quotes.
    pub fn folded(&self) -> Self {
        Self(self.0.to_ascii_lowercase())
    }

    pub fn with_suffix(&self, suffix: &str) -> Self {
        Self(format!("{}{suffix}", self.0))
    }

    /// The table for the rows of this one that cannot be published.
    pub fn rejected(&self) -> Self {
        self.with_suffix("_rejected")
    }
}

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
    /// Its name in the layout.
    pub role: &'static str,
    /// Its name in the table, quoted.
    pub sql: String,
    pub type_: String,
    /// Whether the table of the rejected has it too.
    pub is_copied: bool,
}

/// A layout, with the columns that were found for it.
pub struct Shape {
    /// The first is `id`.
    pub fields: Vec<Field>,
    /// Quoted. None leaves the order to the engine.
    pub order_by: Option<String>,
    pub warnings: Vec<String>,
}

impl Layout {
    /// A table that does not exist has no columns. Names match in any letter case, unless one matches exactly.
    pub fn fit(&self, engine: Engine, columns: &[Column], rejected: &[Column]) -> anyhow::Result<Shape> {
        fn find<'a>(columns: &'a [Column], name: &str) -> Option<&'a Column> {
            let exact = columns.iter().find(|column| column.name == name);
            exact.or_else(|| columns.iter().find(|column| column.name.eq_ignore_ascii_case(name)))
        }
        let require = |table: &Identifier, columns: &[Column], name: &str| {
            let lack = if columns.is_empty() { "does not exist".to_owned() } else { format!("has no column {name}") };
            let advice = "check --table and --columns, or make the tables with --print-schema";
            find(columns, name)
                .map(|column| engine.quote(&column.name))
                .ok_or_else(|| anyhow!("{} {lack}; {advice}", table.0))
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
            // A system column, such as rowid, is not among those that are listed.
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

    /// Whether the ids are integers, which another table has too, and which this one may give out again.
    pub fn counts_ids(&self) -> bool {
        ["int", "numeric", "decimal"].iter().any(|word| self.id().type_.contains(word))
    }

    /// Something of each field, joined by commas.
    pub fn list(&self, each: impl Fn(&Field) -> String) -> String {
        self.fields.iter().map(each).collect::<Vec<_>>().join(", ")
    }

    /// The columns of the table of the rejected, and a value for each.
    pub fn copies(&self, engine: Engine, value: impl Fn(&Field) -> String) -> (String, String) {
        let copied = self.fields.iter().filter(|field| field.is_copied);
        let (names, values): (Vec<String>, Vec<String>) =
            copied.map(|field| (engine.quote(field.role), value(field))).unzip();
        (names.join(", "), values.join(", "))
    }
}
