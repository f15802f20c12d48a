/** What can go wrong between us and a C tor. */
import * as Data from "effect/Data"
import type { ErrorFields, ErrorOrigin } from "../errors.ts"

/** A tor could not be started. Where tor gave a reason, the message quotes it. */
export class LaunchError
  extends Data.TaggedError("LaunchError")<{
    readonly reason: "notFound" | "system" | "exited" | "timeout"
    readonly message: string
    readonly cause?: unknown
  }>
  implements ErrorFields
{
  readonly origin: ErrorOrigin = this.reason === "timeout" ? "network" : "local"
  readonly retryable: boolean = this.reason === "timeout"
}
