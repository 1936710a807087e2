"""From a model's name to its weights: safetensors only, and never the code that comes with them."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from p365_core.runtime.errors import InputError

WEIGHTS = "model.safetensors"

_NEEDED = ("torch", "transformers", "PIL")


@dataclass(frozen=True)
class Source:
    """A model's folder. `name` is what the user called it, and `fix` the next step if it is unusable."""

    name: str
    folder: Path
    fix: str

    def error(self, cause: str) -> InputError:
        return InputError.at(self.name, cause, self.fix)

    @contextmanager
    def loading(self) -> Iterator[None]:
        """The libraries raise errors of many kinds for a damaged or unsuitable model."""
        from transformers.utils import logging

        verbosity = logging.get_verbosity()
        logging.set_verbosity_error()
        logging.disable_progress_bar()
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            raise self.error(f"the model cannot be loaded ({_first_line(error)})") from error
        finally:
            logging.set_verbosity(verbosity)

    def settings(self) -> dict[str, Any]:
        """config.json as it stands."""
        from transformers import PreTrainedConfig

        if not (self.folder / "config.json").is_file():
            raise self.error("the model has no config.json")
        with self.loading():
            settings: dict[str, Any] = PreTrainedConfig.get_config_dict(self.folder)[0]
        if settings.get("auto_map") or settings.get("trust_remote_code"):
            raise self.error("the model brings code of its own, which p365 never runs")
        return settings

    def model(self, auto_class: str, **options: Any) -> Any:
        import torch
        import transformers

        self.settings()
        with self.loading():
            model, report = getattr(transformers, auto_class).from_pretrained(
                self.folder,
                use_safetensors=True,
                trust_remote_code=False,
                output_loading_info=True,
                dtype=torch.float32,
                **options,
            )
        # The library fills a gap with random numbers, and only logs it.
        if missing := sorted(report["missing_keys"]):
            raise self.error(
                f"the model lacks {len(missing)} of the weights for this job, such as {missing[0]}"
            )
        return model.to(device()).eval().requires_grad_(False)

    def processor(self) -> Any:
        from transformers.models.auto.image_processing_auto import AutoImageProcessor

        with self.loading():
            return AutoImageProcessor.from_pretrained(self.folder, trust_remote_code=False, backend="pil")


def find(name: str | os.PathLike[str], short_names: Mapping[str, str]) -> Source:
    """A short name, else a folder, else a Hugging Face id, which is downloaded into the hub's cache."""
    name = os.fspath(name)
    if any(find_spec(package) is None for package in _NEEDED):
        fix = 'Install it with pip install ".[learned]" in the p365 folder, or leave the model out.'
        raise InputError.at(name, "learned models need the learned extra, which is not installed", fix)
    fix = f"Give {', '.join(short_names)}, or the Hugging Face id or the folder of such a model."
    given = Source(name, Path(name), fix)
    if name.lower() in short_names:
        return Source(name, _download(short_names[name.lower()], given), fix)
    if given.folder.is_dir():
        if not any(given.folder.glob(f"{WEIGHTS}*")):
            raise given.error(f"this folder has no {WEIGHTS}, and weights in a pickle are never loaded")
        return given
    if given.folder.exists() or name.count("/") != 1 or name.startswith((".", "/", "~")):
        raise given.error("this is no short name, folder or Hugging Face id")
    return Source(name, _download(name, given), fix)


def device() -> str:
    import torch

    return "cuda" if torch.cuda.is_available() else "cpu"


def _download(repository: str, given: Source) -> Path:
    import huggingface_hub as hub

    try:
        folder = Path(hub.hf_hub_download(repository, WEIGHTS)).parent
        for file in ("config.json", "preprocessor_config.json"):
            with suppress(hub.errors.EntryNotFoundError):  # whoever needs the file says so
                hub.hf_hub_download(repository, file)
    except Exception as error:
        cause = f"{WEIGHTS} of {repository} cannot be downloaded ({_first_line(error)})"
        raise InputError.at(given.name, cause, f"Check the connection. {given.fix}") from error
    return folder


def _first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")[:200]
