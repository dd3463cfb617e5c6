mod mesh;
mod tcp;
