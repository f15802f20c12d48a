export { answer, begin } from "../../protocol/handshake/Ntor.ts"
