"""The engine under the stages and front-ends. It is internal; docs/architecture.md describes its five levels."""
