//! Shows a history to a person: as a table, and as a picture.

use std::fmt::{self, Write};
use std::time::Duration;

use super::history::{Action, History, Operation};

const LEFT: usize = 230;
const TOP: usize = 80;
const COLUMN: usize = 100;
const ROW: usize = 44;
/// Room for a transaction that starts in the last column.
const LABEL: usize = 400;

pub struct Timeline<'a> {
    pub history: &'a History,
    /// Client `c` talked to `nodes[c % nodes.len()]`.
    pub nodes: &'a [String],
}

impl Timeline<'_> {
    fn actor(&self, operation: &Operation) -> String {
        format!(
            "client {} at {}",
            operation.client,
            self.nodes[operation.client % self.nodes.len()]
        )
    }

    /// One bar for each operation. The columns are the calls and returns in order, evenly spaced,
    /// because only their order matters and the gaps range from microseconds to seconds.
    pub fn svg(&self) -> Result<String, fmt::Error> {
        let History { key, data_type, operations } = self.history;
        let mut times: Vec<_> =
            operations.iter().flat_map(|op| [Some(op.called), op.returned]).flatten().collect();
        times.sort();
        times.dedup();
        let x = |time: Duration| LEFT + COLUMN * times.partition_point(|&other| other < time);
        let width = (LEFT + COLUMN * times.len() + LABEL).max(800);
        let bottom = TOP + ROW * operations.len();

        let mut svg = format!(
            "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{}' \
             font-family='sans-serif' font-size='13'>\n\
             <rect width='100%' height='100%' fill='white'/>\n\
             <text x='12' y='26' font-size='16' font-weight='bold'>Not linearizable: {}</text>\n\
             <text x='12' y='48' fill='#555'>No choice of one instant within each bar explains \
             the replies. Seconds since the start, not to scale.</text>\n",
            bottom + 36,
            escape(key),
        );
        for &time in &times {
            let (x, y, seconds) = (x(time), bottom + 20, time.as_secs_f64());
            writeln!(svg, "<path d='M{x} {}V{bottom}' stroke='#ddd'/>", TOP - 10)?;
            writeln!(svg, "<text x='{x}' y='{y}' text-anchor='middle'>{seconds:.6}</text>")?;
        }
        for (row, operation) in operations.iter().enumerate() {
            let (left, y) = (x(operation.called), TOP + ROW * row + 14);
            let length = operation.returned.map_or(width - 10, x) - left;
            let mut label = data_type.describe(operation.action);
            let colour = match (operation.action, operation.returned) {
                (_, None) => {
                    label.push_str(" (outcome unknown)");
                    "#bbb"
                }
                (Action::Write(_) | Action::Answered(..), _) => "#0072b2",
                _ => "#d55e00",
            };
            writeln!(svg, "<text x='12' y='{}'>{}</text>", y + 14, escape(&self.actor(operation)))?;
            writeln!(svg, "<text x='{}' y='{y}' font-weight='bold'>{label}</text>", left + 2)?;
            let bar = format!("x='{left}' y='{}' width='{length}' height='10' rx='3'", y + 5);
            writeln!(svg, "<rect {bar} fill='{colour}'/>")?;
        }
        Ok(svg + "</svg>\n")
    }
}

impl fmt::Display for Timeline<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seconds = |time: Duration| format!("{:.6}", time.as_secs_f64());
        writeln!(f, "{:>12} {:>12}  key {}", "called", "returned", self.history.key)?;
        for operation in &self.history.operations {
            let returned = operation.returned.map_or("unknown".to_owned(), seconds);
            let action = self.history.data_type.describe(operation.action);
            let (called, actor) = (seconds(operation.called), self.actor(operation));
            writeln!(f, "{called:>12} {returned:>12}  {actor:<30} {action}")?;
        }
        Ok(())
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}
