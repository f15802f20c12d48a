/** What can go wrong between us and a C tor. */
import type { Failure } from "../../protocol/control/ControlMachine.ts"
import type { Reply } from "../../spec/control/Reply.ts"
import { TaggedError } from "../../spec/TaggedError.ts"
import type {
  CircuitError,
  ErrorFields,
  ErrorOrigin,
  InputError,
  OnionError,
  StreamError,
  TimeoutError,
} from "../errors.ts"

type Fields<Reason> = { readonly reason: Reason; readonly message: string; readonly cause?: unknown }

/** The control connection could not be opened, ended, or went past a limit. */
export class ControlError
  extends TaggedError("ControlError")<Fields<Failure["reason"] | "unreachable" | "tooManyEvents">>
  implements ErrorFields
{
  readonly origin: ErrorOrigin = "local"
  readonly retryable: boolean = this.reason === "unreachable" || this.reason === "tooManyCommands"
}

/** control-spec §4. */
const REFUSALS = {
  451: "resourceExhausted",
  500: "protocolSyntax",
  510: "unrecognizedCommand",
  511: "unimplementedCommand",
  512: "argumentSyntax",
  513: "unrecognizedArgument",
  514: "authenticationRequired",
  515: "badAuthentication",
  550: "unspecified",
  551: "internal",
  552: "unrecognizedEntity",
  553: "invalidConfiguration",
  554: "invalidDescriptor",
  555: "unmanagedEntity",
} as const

/** What a status code means. */
export type Refusal = (typeof REFUSALS)[keyof typeof REFUSALS] | "unknown"

/** Tor refused a command. The message quotes tor. */
export class ReplyError
  extends TaggedError("ReplyError")<Fields<Refusal> & { readonly status: number }>
  implements ErrorFields
{
  readonly origin: ErrorOrigin = "local"
  readonly retryable: boolean = this.status < 500
}

/** The error in a reply, if any of its lines has one. */
export const refusalIn = (keyword: string, reply: Reply): ReplyError | undefined => {
  const lines = reply.filter(({ status }) => Math.floor(status / 100) !== 2)
  const status = lines[0]?.status
  if (status === undefined) return undefined
  const reason = (REFUSALS as Readonly<Record<number, Refusal>>)[status] ?? "unknown"
  const text = lines.map((line) => line.text).join("; ")
  return new ReplyError({ status, reason, message: `Tor refused ${keyword}: ${status} ${text}` })
}

/** Tor did not let us in, or is not the tor that wrote the cookie. */
export class AuthenticationError
  extends TaggedError("AuthenticationError")<Fields<"noMethod" | "rejected" | "impostor">>
  implements ErrorFields
{
  readonly origin: ErrorOrigin = "local"
  readonly retryable: boolean = false
}

/** A tor could not be started. Where tor gave a reason, the message quotes it. */
export class LaunchError
  extends TaggedError("LaunchError")<Fields<"notFound" | "system" | "exited" | "timeout">>
  implements ErrorFields
{
  readonly origin: ErrorOrigin = this.reason === "timeout" ? "network" : "local"
  readonly retryable: boolean = this.reason === "timeout"
}

/** Any error of a command. */
export type ControllerError =
  ControlError | ReplyError | InputError | TimeoutError | CircuitError | StreamError | OnionError
