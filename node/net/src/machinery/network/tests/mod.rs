mod mesh;
mod metered;
mod tcp;
