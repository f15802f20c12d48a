import * as Bytes from "../spec/Bytes.ts"

/** A copy of a decoded value that shares no bytes with the cell that it came from. */
export const copyOf = <A>(value: A): A => {
  if (value instanceof Uint8Array) return Bytes.copy(value) as A
  if (Array.isArray(value)) return value.map(copyOf) as A
  if (typeof value !== "object" || value === null) return value
  return Object.fromEntries(Object.entries(value).map(([key, field]) => [key, copyOf(field)])) as A
}
