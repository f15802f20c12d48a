export { answer, begin } from "../../protocol/handshake/CreateFast.ts"
