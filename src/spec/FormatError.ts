import * as Either from "effect/Either"
import * as ParseResult from "effect/ParseResult"
import type * as SchemaAST from "effect/SchemaAST"
import { TaggedError } from "./TaggedError.ts"

/** Bytes or text that break a format's rules, or a value that the format cannot carry. */
export class FormatError extends TaggedError("FormatError")<{ readonly message: string }> {}

/** A conversion, as a Schema's transformation takes it. */
export const forSchema =
  <I, O>(run: (input: I) => Either.Either<O, FormatError>) =>
  (input: I, _: unknown, ast: SchemaAST.AST): Either.Either<O, ParseResult.Type> =>
    Either.mapLeft(run(input), ({ message }) => new ParseResult.Type(ast, input, message))
