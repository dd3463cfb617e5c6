//! Tests that need both the handles and the machinery.

mod relay;
