/**
 * Byte-layout combinators. One declaration gives a format's type, decoder, encoder and arbitrary;
 * `Wire.make` turns it into a Schema. Reading and writing enforce the same rules.
 */
export { type Group, type Integer, type Layout, reject, type Type } from "./Shape.ts"
export * from "./Values.ts"
export * from "./Records.ts"
export * from "./Extents.ts"
export * from "./Unions.ts"
