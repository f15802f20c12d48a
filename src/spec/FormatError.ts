import * as Data from "effect/Data"

/** Bytes or text that break a format's rules, or a value that the format cannot carry. */
export class FormatError extends Data.TaggedError("FormatError")<{ readonly message: string }> {}
