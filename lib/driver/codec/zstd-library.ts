// The package reads its WebAssembly from a file, which a bundle would lack. So the build replaces
// this module with one that holds both: see scripts/inline-zstd.ts.
export { compress, decompress, init } from '@bokuweb/zstd-wasm';
