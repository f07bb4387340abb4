//! The report as one HTML page that loads nothing else.

use std::fmt::Write;

use anyhow::Result;

use super::{Report, Section, coloured};
use crate::table::Table;

const STYLE: &str = "
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 64em; margin: 2em auto; padding: 0 1em }
h2 { margin-top: 2em; border-bottom: 1px solid #ccc }
nav a { margin-right: .8em; white-space: nowrap }
svg { max-width: 100%; height: auto }
.table { overflow-x: auto; margin-bottom: 1em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15em .7em; text-align: left; white-space: nowrap }
tbody tr:nth-child(odd) { background: #f3f5f7 }
.number { text-align: right }
.met { color: #076 }
.missed { color: #c31; font-weight: bold }
.notice { background: #fff4d6; padding: .4em .7em }
";

pub fn render(report: &Report<'_>, sections: &[&Section]) -> Result<String> {
    let mut page = format!(
        "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width\">\n\
         <title>grainlock benchmark</title>\n<style>{STYLE}</style>\n\
         <h1>grainlock {} benchmark</h1>\n<p>{}<br>{}<br><code>grainlock-lab {}</code></p>\n",
        report.version,
        escape(&report.hardware()),
        escape(&report.provenance()).replace('\n', "<br>"),
        escape(&report.arguments.join(" ")),
    );
    for notice in &report.notices {
        writeln!(page, "<p class=\"notice\">{}.</p>", escape(notice))?;
    }
    page += "<nav>\n";
    for (index, section) in sections.iter().enumerate() {
        writeln!(page, "<a href=\"#s{index}\">{}</a>", escape(&section.title))?;
    }
    page += "</nav>\n";
    for (index, section) in sections.iter().enumerate() {
        writeln!(page, "<h2 id=\"s{index}\">{}</h2>", escape(&section.title))?;
        writeln!(page, "<p>{}</p>", escape(&section.caption))?;
        page += &table(&section.table);
        for plot in &section.plots {
            page += &coloured(plot).to_svg()?;
        }
    }
    Ok(page + "</html>\n")
}

fn table(table: &Table) -> String {
    let row = |tag, cells: &[String]| {
        let cells = cells.iter().enumerate().map(|(column, text)| {
            let class = match text.as_str() {
                "met" | "missed" => format!(" class=\"{text}\""),
                _ if table.is_numeric(column) => " class=\"number\"".into(),
                _ => String::new(),
            };
            format!("<{tag}{class}>{}</{tag}>", escape(text))
        });
        format!("<tr>{}</tr>\n", cells.collect::<String>())
    };
    let head = row("th", table.header());
    let body: String = table.rows().iter().map(|cells| row("td", cells)).collect();
    format!(
        "<div class=\"table\"><table>\n<thead>{head}</thead><tbody>\n{body}</tbody></table></div>\n"
    )
}

fn escape(text: &str) -> String {
    (text.replace('&', "&amp;").replace('<', "&lt;")).replace('>', "&gt;")
}
