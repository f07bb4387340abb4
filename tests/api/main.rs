//! The core's public interface, one module for each topic. They share a binary to save linking.

mod budget;
mod chains;
mod control;
mod covers;
mod deadlocks;
mod escalation;
mod forgotten;
mod hot_rows;
mod identity;
mod implied;
mod introspection;
mod many_open;
mod modes;
mod pages;
mod recipes;
mod relief;
mod scale;
mod splits;
mod support;
mod threads;
mod wait_limits;
mod waiting;
