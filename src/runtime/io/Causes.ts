/** From Effect's failures to the errors that callbacks and promises carry. */
import * as Cause from "effect/Cause"

/** The error of a failure, without the Proxy that Effect wraps it in inside a span. */
export const errorOf = (cause: Cause.Cause<unknown>): Error =>
  Cause.originalError(Cause.squash(cause)) as Error
