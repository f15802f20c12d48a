/** `effect-tor control`: one command to a running C tor. */
import * as Args from "@effect/cli/Args"
import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import { createInterface } from "node:readline"
import { Writable } from "node:stream"
import { InputError } from "../../runtime/errors.ts"
import * as NodeControl from "../../runtime/node/control/NodeControl.ts"
import { parseUserText, readUserText } from "../../runtime/node/storage/Files.ts"
import type { Reply } from "../../spec/control/Reply.ts"
import * as Cli from "../Cli.ts"
import * as Output from "../Output.ts"

const PASSWORD_VARIABLE = "EFFECT_TOR_CONTROL_PASSWORD"

const optional = <A>(
  options: Options.Options<A>,
  name: string,
  description: string,
): Options.Options<A | undefined> =>
  options.pipe(
    Options.withPseudoName(name),
    Options.withDescription(description),
    Options.optional,
    Options.map(Option.getOrUndefined),
  )

const config = {
  port: optional(
    Options.integer("port"),
    "N",
    "Tor's ControlPort. Without this or --socket, the usual places are tried.",
  ),
  host: optional(Options.text("host"), "IP", "The address of that port, if it is not 127.0.0.1."),
  path: optional(Options.text("socket"), "PATH", "Tor's ControlSocket."),
  cookieFile: optional(Options.text("cookie-file"), "FILE", "The cookie, if it is not where tor says."),
  passwordFile: optional(
    Options.text("password-file"),
    "FILE",
    `A file whose first line is the password. Otherwise it comes from ${PASSWORD_VARIABLE}, or is asked for.`,
  ),
  method: optional(
    Options.choice("auth", ["NULL", "SAFECOOKIE", "COOKIE", "HASHEDPASSWORD"]),
    "METHOD",
    "Authenticate in this way only. COOKIE is never used unless it is named here.",
  ),
  data: optional(Options.text("data"), "FILE", "The body of a multi-line command, such as LOADCONF."),
  words: Args.text({ name: "COMMAND" }).pipe(
    Args.withDescription("Such as GETINFO version."),
    Args.atLeast(1),
  ),
}

/** Asks on the terminal, without showing what is typed. */
const prompt: Effect.Effect<string, InputError> = Effect.async((resume) => {
  const silent = new Writable({ write: (_chunk, _encoding, done) => done() })
  const reader = createInterface({ input: process.stdin, output: silent, terminal: true })
  let answer: Effect.Effect<string, InputError> = Effect.fail(new InputError({ message: "none was typed." }))
  reader.once("line", (line) => ((answer = Effect.succeed(line)), reader.close()))
  reader.once("close", () => (process.stderr.write("\n"), resume(answer)))
  process.stderr.write("Tor's control password: ")
  return Effect.sync(() => reader.close())
})

/** Never an argument, which other users could read in the list of processes. */
const password = (file: string | undefined): Effect.Effect<string, InputError> => {
  if (file !== undefined)
    return parseUserText(file, "the password file", (text) =>
      Either.fromNullable(/^[^\n]+/.exec(text)?.[0], () => ({ message: "its first line is empty" })),
    )
  const variable = process.env[PASSWORD_VARIABLE]
  if (variable !== undefined) return Effect.succeed(variable)
  const message = `give it with --password-file or in ${PASSWORD_VARIABLE}.`
  return process.stdin.isTTY ? prompt : Effect.fail(new InputError({ message }))
}

/** As tor wrote it, but with LF, and with no dots doubled. */
const show = (reply: Reply): string =>
  reply
    .map(({ status, text, data }, i) =>
      data === undefined
        ? `${status}${i === reply.length - 1 ? " " : "-"}${text}\n`
        : `${status}+${text}\n${data}.\n`,
    )
    .join("")

export const control: Cli.Subcommand = Cli.define(
  Command.make("control", config, ({ words, data, method, passwordFile, ...where }) =>
    Effect.gen(function* () {
      const body = data === undefined ? undefined : yield* readUserText(data, "the command's data")
      const controller = yield* NodeControl.connect({
        ...where,
        methods: method && [method],
        password: Effect.map(password(passwordFile), Redacted.make),
      })
      yield* Output.write(show(yield* controller.request(words.join(" ").trim(), body)))
    }),
  ).pipe(
    Command.withDescription("Authenticates to a running C tor, sends it one command, and prints the reply."),
  ),
)
